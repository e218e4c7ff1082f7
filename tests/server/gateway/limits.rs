//! Clients that send too much, too little or nonsense.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::raw::Raw;
use super::site::{ALL, Site, WHERE};
use crate::cluster::eventually;
use crate::runner::PASSWORD;

#[test]
fn each_limit_refuses_with_its_own_error() {
    let site = Site::without_vms("", &[]);
    let gateway = site.gateway(&["--max-clients", "2", "--max-message-mb", "1"]);
    let [mut first, mut second] = [(); 2].map(|()| gateway.connect());
    assert_eq!(Raw::at(gateway.port).log_in("carol", PASSWORD, &[]), "FATAL 53300 sorry, too many clients already");
    first.query("SELECT pg_sleep(600)").send();
    site.app().wait_for(&super::site::running("pg_sleep"), "1");
    first.cancel();
    assert!(first.answer().starts_with("ERROR 57014"));

    // The header alone is enough.
    assert!(second.bytes(b"Q\x7f\xff\xff\xff").line().starts_with("FATAL 54000 a message may have at most 1048576"));
    assert!(first.message(b'!', "").line().starts_with("FATAL 08P01"));
    drop((first, second));
    eventually("a seat", || Raw::at(gateway.port).log_in("carol", PASSWORD, &[]) == "ready I");

    let gateway = site.gateway(&[]);
    for (bytes, refusal) in [
        (&b"GET / HTTP/1.1\r\n"[..], "FATAL 08P01 invalid length of startup packet"),
        (b"\0\0\0\x08\0\x02\0\0", "FATAL 0A000 unsupported frontend protocol 2.0"),
        (b"\0\0\0\x0c\0\x03\0\0user", "FATAL 08P01 invalid startup packet layout"),
    ] {
        assert_eq!(Raw::at(gateway.port).bytes(bytes).line(), refusal);
    }
    let mut client = Raw::at(gateway.port);
    assert_eq!(client.start("carol", &[]).line(), "password?");
    assert!(client.bytes(b"p\0\x01\0\x10").line().starts_with("FATAL 08P01 expected a password"));

    let hasty = site.gateway(&["--login-timeout", "300ms"]);
    assert_eq!(Raw::at(hasty.port).line(), "closed");
    assert_eq!(
        Raw::at(hasty.port).start("carol", &[]).lines().iter().rev().nth(1).unwrap(),
        "FATAL 57014 the login took too long"
    );
}

#[test]
fn statements_that_the_gateway_cannot_read_run_at_home() {
    let site = Site::new("");
    let gateway = site.gateway(&ALL);
    let mut client = gateway.connect();
    client.expect(&format!("{WHERE}, 0{}", " + 1".repeat(2000)), "f|2000");
    for piece in [" + 1", " UNION SELECT 1"] {
        assert!(client.ask(&format!("SELECT 1{}", piece.repeat(65_000))).starts_with("ERROR 54001"));
    }
    assert!(client.ask(&format!("SELECT {}", "(".repeat(500_000))).starts_with("ERROR 42601"));
    assert!(client.query(b"SELECT '\xff'").answer().starts_with("ERROR 22021"));
    client.run("SET client_encoding = LATIN1");
    assert_eq!(client.query(b"SELECT pg_is_in_recovery(), ascii('\xe9')").answer(), "f|233");
    client.expect(WHERE, "t");
}

#[test]
fn damaged_sessions_harm_no_other() {
    let mut site = Site::new("CREATE TABLE t AS SELECT generate_series(1, 9) AS n");
    let gateway = site.gateway(&ALL);
    let (mut bystander, mut random) = (gateway.connect(), ChaCha8Rng::seed_from_u64(1));
    for _ in 0..150 {
        let mut client = gateway.connect();
        client.query("BEGIN").parse("s", "SELECT n FROM t WHERE n > $1").bind("c", "s", &["2"], true).describe("c");
        client.execute("c", 2).sync().query("FETCH c").query("COPY t TO STDOUT").message(b'C', "Pc\0").sync();
        for _ in 0..random.gen_range(1..4) {
            let place = random.gen_range(0..client.unsent.len());
            client.unsent[place] = [0, 1, 255, random.r#gen()][random.gen_range(0..4)];
        }
        client.message(b'X', "").hang_up();
    }
    bystander.expect(WHERE, "t");
    assert!(site.rows("state").contains("done"));
    site.db.wait_for("SELECT count(*) FROM pg_stat_activity WHERE usename = 'carol'", "1");
    assert!(!gateway.program.log().contains("panicked"), "{}", gateway.program.log());
}
