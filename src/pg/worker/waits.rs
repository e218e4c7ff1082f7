//! The worker's part in rows that wait for others.
//!
//! A trigger passes each row's end on to its children at once. But it sees no child that is not committed yet, and it
//! skips what others have locked. So the worker does the same again for every row that has ended.

use rustc_hash::FxHashMap;

use super::rows::{QueryRow, State};
use crate::online::QueryId;
use crate::pg::datum::List;
use crate::pg::isolation::write_what_can_be;
use crate::pg::spi;

/// Tells the waiting rows what they wait for, and puts those that do first. Adds the parents that have ended to `ended`.
pub fn link(mut rows: Vec<QueryRow>, ended: &mut Vec<QueryId>) -> Vec<QueryRow> {
    let is_child = |row: &QueryRow| row.state == State::Waiting && row.has_parents;
    let children: Vec<QueryId> = rows.iter().filter(|row| is_child(row)).map(|row| row.id).collect();
    if children.is_empty() {
        return rows;
    }
    // After a restore or on a former subscriber, no trigger has recorded what they wait for.
    let finished: Option<List<QueryId>> = spi::first(spi::run("SELECT wisedb._link($1)", &[&children]));
    ended.extend(finished.into_iter().flat_map(|list| list.0));
    let still_waiting = spi::run(
        "SELECT id, ARRAY(SELECT parent FROM wisedb._waits WHERE child = q.id) FROM wisedb.queue q
         WHERE id = ANY ($1) AND state || '' = 'waiting'",
        &[&children],
    );
    let mut parents: FxHashMap<QueryId, List<QueryId>> =
        still_waiting.into_iter().map(|mut row| (row.take(), row.take())).collect();
    // A row that has changed meanwhile is noted, and will be read again.
    rows.retain(|row| !is_child(row) || parents.contains_key(&row.id));
    for row in &mut rows {
        row.waits_for = parents.remove(&row.id).map_or(Vec::new(), |list| list.0);
    }
    rows.sort_by_key(|row| row.waits_for.is_empty());
    rows
}

/// Those of these rows that wait for no other any more.
pub fn freed(children: &Vec<QueryId>) -> Vec<QueryId> {
    let rows = spi::run("SELECT id FROM unnest($1) id WHERE NOT wisedb._is_blocked(id)", &[children]);
    rows.into_iter().map(|mut row| row.take()).collect()
}

fn awaited(parents: &Vec<QueryId>) -> Vec<QueryId> {
    let sql = "SELECT id FROM unnest($1) id WHERE (SELECT true FROM wisedb._waits WHERE parent = id LIMIT 1)";
    if parents.is_empty() {
        Vec::new()
    } else {
        spi::run(sql, &[parents]).into_iter().map(|mut row| row.take()).collect()
    }
}

/// Frees or ends the children of rows that have ended. Returns the parents that met a lock, and those that met an error.
pub fn pass_on(ended: &Vec<QueryId>) -> (Vec<QueryId>, Vec<(QueryId, String)>) {
    let mut parents = awaited(ended);
    let mut write = |parents: &[QueryId]| {
        spi::run("SELECT wisedb._pass_on(id) FROM unnest($1) id", &[&parents.to_vec()]);
    };
    let stuck: Vec<_> = write_what_can_be(&parents, &mut write).into_iter().map(|(&id, error)| (id, error)).collect();
    parents.retain(|parent| stuck.iter().all(|(id, _)| id != parent));
    (awaited(&parents), stuck)
}
