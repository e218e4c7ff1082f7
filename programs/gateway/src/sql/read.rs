//! Whether a text is one statement that, on the face of it, only reads.

use pg_query::NodeEnum;
use pg_query::protobuf::{CopyStmt, SelectStmt};

use super::tokens::{self, Kind};

/// The query whose plan stands for the statement. An error says why the statement stays at home.
///
/// Locks and writes that lie deeper, as in a view, show in that plan.
pub fn query_to_plan(sql: &str) -> Result<String, &'static str> {
    let parsed = pg_query::parse(sql, 0).map_err(|_| "it cannot be parsed, or is nested too deeply")?;
    let [only] = &parsed.protobuf.stmts[..] else { return Err("it is several statements") };
    match only.stmt.as_ref().and_then(|node| node.node.as_ref()) {
        Some(NodeEnum::SelectStmt(select)) => check(select).map(|()| sql.into()),
        Some(NodeEnum::CopyStmt(copy)) if !copy.is_from && copy.filename.is_empty() => copied_query(copy, sql),
        _ => Err(WRITES),
    }
}

pub const WRITES: &str = "it writes";
pub const LOCKS: &str = "it locks rows";

fn check(select: &SelectStmt) -> Result<(), &'static str> {
    let ctes = select.with_clause.iter().flat_map(|with| &with.ctes);
    let has_writing_cte = ctes.into_iter().any(|cte| match &cte.node {
        Some(NodeEnum::CommonTableExpr(cte)) => {
            !matches!(cte.ctequery.as_ref().and_then(|query| query.node.as_ref()), Some(NodeEnum::SelectStmt(_)))
        }
        _ => true,
    });
    if select.into_clause.is_some() || has_writing_cte {
        Err(WRITES)
    } else if !select.locking_clause.is_empty() {
        Err(LOCKS)
    } else {
        select.larg.as_deref().map_or(Ok(()), check)
    }
}

fn copied_query(copy: &CopyStmt, sql: &str) -> Result<String, &'static str> {
    if let Some(table) = &copy.relation {
        let parts = [&table.schemaname, &table.relname].into_iter().filter(|part| !part.is_empty());
        let quoted: Vec<String> = parts.map(|part| format!("\"{}\"", part.replace('"', "\"\""))).collect();
        return Ok(format!("TABLE ONLY {}", quoted.join(".")));
    }
    let Some(NodeEnum::SelectStmt(select)) = copy.query.as_ref().and_then(|query| query.node.as_ref()) else {
        return Err(WRITES);
    };
    check(select)?;
    // The text itself is kept, as the tree could be written out in a way that an older server lacks.
    let (mut depth, mut start) = (0, None);
    for token in tokens::scan(sql).into_iter().flatten() {
        match token.kind {
            Kind::Ascii40 => (depth, start) = (depth + 1, start.or(Some(token.start + 1))),
            Kind::Ascii41 if depth == 1 => return Ok(sql[start.unwrap_or(0)..token.start].into()),
            Kind::Ascii41 => depth -= 1,
            _ => {}
        }
    }
    Err(WRITES)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_is_planned_as_its_query() {
        let sql = "COPY /* ( */ (SELECT (1), ')') TO STDOUT (FORMAT csv)";
        assert_eq!(query_to_plan(sql).unwrap(), "SELECT (1), ')'");
        assert_eq!(query_to_plan(r#"COPY s."a""b" (x) TO STDOUT"#).unwrap(), r#"TABLE ONLY "s"."a""b""#);
    }

    #[test]
    fn whatever_may_write_or_lock_is_refused() {
        for sql in [
            "SELECT 1 INTO t UNION SELECT 2",
            "WITH gone AS (DELETE FROM t RETURNING *) SELECT * FROM gone",
            "WITH some AS (SELECT 1) INSERT INTO t TABLE some",
            "SELECT * FROM t FOR KEY SHARE",
            "SELECT 1; SELECT 2",
            "COPY t FROM STDIN",
            "COPY t TO '/tmp/t'",
            "COPY t TO PROGRAM 'cat'",
            "COPY (DELETE FROM t RETURNING *) TO STDOUT",
        ] {
            assert!(query_to_plan(sql).is_err(), "{sql}");
        }
    }
}
