//! Running one claimed query.

use bytes::BytesMut;
use postgres::fallible_iterator::FallibleIterator;
use postgres::types::{Format, IsNull, ToSql, Type, to_sql_checked};
use postgres::{Client, SimpleQueryMessage};
use serde_json::Value;

use crate::server::{describe, is_passing};

pub struct Failure {
    pub reason: String,
    pub deserves_retry: bool,
}

impl From<postgres::Error> for Failure {
    fn from(error: postgres::Error) -> Self {
        Self { reason: describe(&error), deserves_retry: is_passing(&error) }
    }
}

fn refuse<T>(reason: &str) -> Result<T, Failure> {
    Err(Failure { reason: reason.into(), deserves_retry: false })
}

/// A parameter as text, which the server reads as whatever type the query needs.
#[derive(Debug)]
struct Text(Option<String>);

impl ToSql for Text {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, Box<dyn std::error::Error + Sync + Send>> {
        out.extend_from_slice(self.0.as_deref().unwrap_or("").as_bytes());
        Ok(if self.0.is_some() { IsNull::No } else { IsNull::Yes })
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn encode_format(&self, _: &Type) -> Format {
        Format::Text
    }

    to_sql_checked!();
}

/// Runs the payload's `sql` with its `params`, or else the row's `query`, and discards the rows.
/// The connection serves this one query, so that no submitter's session state reaches another's.
pub fn run(mut client: Client, payload: Option<Value>, query: Option<String>) -> Result<(), Failure> {
    let payload = payload.unwrap_or_default();
    let Some(sql) = payload["sql"].as_str().or(payload.as_str()).or(query.as_deref()) else {
        return refuse(r#"there is nothing to run: give the row a query, or a payload like {"sql": "SELECT 1"}"#);
    };
    match &payload["params"] {
        Value::Null => client.batch_execute(sql)?,
        Value::Array(values) => {
            let statement = client.prepare(sql)?;
            if statement.params().len() != values.len() {
                return refuse(&format!(
                    "the query takes {} parameters, and params has {}",
                    statement.params().len(),
                    values.len()
                ));
            }
            let text = |value: &Value| {
                Text((!value.is_null()).then(|| value.as_str().map_or_else(|| value.to_string(), String::from)))
            };
            client.query_raw(&statement, values.iter().map(text))?.count()?;
        }
        _ => return refuse("params must be a JSON list"),
    }
    let outside_a_block = client.simple_query("SELECT pg_catalog.now() = pg_catalog.statement_timestamp()")?;
    if outside_a_block.iter().any(|message| matches!(message, SimpleQueryMessage::Row(row) if row.get(0) == Some("f")))
    {
        return refuse("the query left a transaction open, which was rolled back");
    }
    Ok(())
}
