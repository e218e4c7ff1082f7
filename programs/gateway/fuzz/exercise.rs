//! Gives any bytes to all the code that reads a client's, and panics if that breaks a rule.

use bytes::BytesMut;
use wisedb_gateway::sql::names::Names;
use wisedb_gateway::sql::read::query_to_plan;
use wisedb_gateway::sql::skim::{Skim, mentions_setting};
use wisedb_gateway::wire::frame::{Frame, HEADER};
use wisedb_gateway::wire::request::{self, Request};
use wisedb_gateway::wire::startup::Packet;

pub fn exercise(bytes: &[u8]) {
    as_first_packet(bytes);
    as_messages(bytes);
    as_sql(bytes);
}

/// Home must be told just what the client said.
fn as_first_packet(bytes: &[u8]) {
    let Ok(Packet::Startup(mut startup)) = Packet::read(bytes) else { return };
    let mut sent = BytesMut::new();
    startup.put(&mut sent);
    startup.negotiation = None;
    assert_eq!(startup.with_options("a", "b").get("user"), startup.get("user"));
    assert_eq!(Packet::read(&sent[4..]).unwrap(), Packet::Startup(startup));
}

fn as_messages(mut bytes: &[u8]) {
    while let Ok(Some(frame)) = Frame::begun(bytes) {
        assert!(frame.length >= HEADER && frame.body.len() <= frame.length - HEADER);
        if let Err(refusal) = request::check(&frame, 1 << 20) {
            assert!(Frame::begun(&refusal.fatal()).unwrap().unwrap().is_whole());
        }
        match Request::read(&frame) {
            Request::Query(Some(sql)) | Request::Parse { definition: Some(request::Definition { sql, .. }), .. } => {
                assert!(frame.is_whole() && !sql.contains(&0));
                as_sql(sql);
            }
            Request::Bind { arguments: Some(arguments), .. } => {
                assert!(frame.body.ends_with(&[arguments.parameters, arguments.result_formats].concat()));
            }
            _ => {}
        }
        bytes = bytes.get(frame.length..).unwrap_or_default();
    }
}

/// What is planned for a read must itself be one statement that only reads.
fn as_sql(bytes: &[u8]) {
    mentions_setting(bytes);
    let (Skim::Read { .. }, Ok(sql)) = (Skim::of(bytes), str::from_utf8(bytes)) else { return };
    _ = Names::default().add(sql);
    if let Ok(query) = query_to_plan(sql) {
        assert!(query_to_plan(&query).is_ok(), "{sql:?} is planned as {query:?}");
    }
}
