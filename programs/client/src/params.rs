//! A payload's `params`, as text that the server reads as whatever types the query needs.
//!
//! No value is parsed here beyond its outline, so a number keeps every digit and nesting has no limit.

use serde_json::value::RawValue;

use crate::fault::{Check, Fault, Result};
use crate::pq::Connection;
use crate::text::put_element;

/// PostgreSQL's limit. Lists that lie deeper are elements.
const MOST_DIMENSIONS: usize = 6;

fn unreadable(error: serde_json::Error) -> Fault {
    Fault::lasting(format!("params cannot be read: {error}"))
}

/// A string is its contents, and any other value its JSON text.
fn scalar(value: &RawValue) -> Result<Option<Vec<u8>>> {
    Ok(match value.get() {
        "null" => None,
        json if json.starts_with('"') => Some(serde_json::from_str::<String>(json).map_err(unreadable)?.into_bytes()),
        json => Some(json.into()),
    })
}

fn is_list(value: &RawValue) -> bool {
    value.get().starts_with('[')
}

fn put_array(out: &mut Vec<u8>, list: &RawValue, holds_json: bool, dimension: usize) -> Result<()> {
    let elements: Vec<&RawValue> = serde_json::from_str(list.get()).map_err(unreadable)?;
    out.push(b'{');
    for (index, element) in elements.into_iter().enumerate() {
        if index > 0 {
            out.push(b',');
        }
        if holds_json && element.get() != "null" {
            put_element(out, Some(element.get().as_bytes()));
        } else if is_list(element) && dimension < MOST_DIMENSIONS {
            put_array(out, element, false, dimension + 1)?;
        } else {
            put_element(out, scalar(element)?.as_deref());
        }
    }
    out.push(b'}');
    Ok(())
}

/// A list is an array where the query takes an array, and elsewhere stays JSON.
fn list(target: &mut Connection, value: &RawValue, type_oid: u32, check: Check) -> Result<Option<Vec<u8>>> {
    let sql = "SELECT typelem IN ('pg_catalog.json'::pg_catalog.regtype, 'pg_catalog.jsonb'::pg_catalog.regtype)
               FROM pg_catalog.pg_type WHERE oid = $1 AND typcategory = 'A'";
    let array_type = target.ask(sql, &[Some(type_oid.to_string().as_bytes())], check)?;
    if array_type.is_empty() {
        return scalar(value);
    }
    let mut text = Vec::new();
    put_array(&mut text, value, array_type.is_true(0), 1).map(|()| Some(text))
}

pub fn bind(target: &mut Connection, sql: &[u8], params: &[u8], check: Check) -> Result<Vec<Option<Vec<u8>>>> {
    let values: Vec<&RawValue> = serde_json::from_slice(params).map_err(unreadable)?;
    if values.is_empty() {
        return Ok(Vec::new());
    }
    let types = target.parameter_types(sql, check)?;
    if types.len() != values.len() {
        return Err(Fault::lasting(format!(
            "the query takes {} parameters, and params has {}",
            types.len(),
            values.len()
        )));
    }
    let text = |(value, type_oid)| if is_list(value) { list(target, value, type_oid, check) } else { scalar(value) };
    values.into_iter().zip(types).map(text).collect()
}
