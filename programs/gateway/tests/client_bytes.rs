//! A quick, seeded form of `make fuzz`: good input, damaged at random.

#[path = "../fuzz/exercise.rs"]
mod exercise;

use bytes::BytesMut;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use wisedb_gateway::wire::frame;

const SQL: [&str; 5] = [
    "/* wisedb: replica */ WITH a AS (SELECT -1, 'é', $1) SELECT \"x\"\"y\", current_setting('a.b'::text) FROM a;",
    "COPY (SELECT (1), $q$)$q$, E'\\'', U&\"\\0061\" FROM t WHERE a IN (1, 2)) TO STDOUT (FORMAT csv)",
    "COPY s.\"t\" (a) TO STDOUT -- wisedb.route",
    "FETCH FORWARD 3 FROM \"c\"",
    "(VALUES (1)) UNION TABLE t FOR UPDATE",
];

fn good_inputs() -> Vec<Vec<u8>> {
    let mut inputs = vec![b"\0\x03\0\x02user\0carol\0options\0-c a=b\0_pq_.x\0y\0\0".to_vec()];
    for sql in SQL.map(str::as_bytes) {
        let mut messages = BytesMut::new();
        frame::put(&mut messages, b'Q', &[sql, b"\0"]);
        frame::put(&mut messages, b'P', &[b"s\0", sql, b"\0\0\x01\0\0\0\x17"]);
        frame::put(&mut messages, b'B', &[b"c\0s\0\0\x01\0\0\0\x02\0\0\0\x017\xff\xff\xff\xff\0\0"]);
        frame::put(&mut messages, b'E', &[b"c\0\0\0\0\x02"]);
        frame::put(&mut messages, b'C', &[b"Pc\0"]);
        inputs.extend([sql.to_vec(), messages.to_vec()]);
    }
    inputs
}

#[test]
fn damaged_input_breaks_no_rule() {
    let (inputs, mut random) = (good_inputs(), StdRng::seed_from_u64(1));
    for _ in 0..20_000 {
        let mut bytes = inputs.choose(&mut random).unwrap().clone();
        for _ in 0..random.gen_range(0..4) {
            let (place, other) = (random.gen_range(0..=bytes.len()), inputs.choose(&mut random).unwrap());
            let (end, start) = (bytes.len().min(place + random.gen_range(0..3)), random.gen_range(0..other.len()));
            match random.gen_range(0..4) {
                0 => bytes.truncate(place),
                1 => drop(bytes.splice(place..end, other[start..].iter().copied().take(random.gen_range(0..12)))),
                _ => drop(bytes.splice(place..end, [[0, 255, random.r#gen()][random.gen_range(0..3)]])),
            }
        }
        exercise::exercise(&bytes);
    }
}
