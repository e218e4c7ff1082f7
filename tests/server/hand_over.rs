//! One provisioner taking over from another. The yard's driver notes any two starts of one VM that overlap.

use crate::cluster::{Db, eventually};
use crate::runner::{HELD, IS_HELD, fleet, gate, submit};
use crate::yard::{QUICK, Yard, with_cap};

#[test]
fn of_two_copies_one_stands_by_until_the_other_has_ended_or_is_frozen() {
    let (cluster, mut db) = fleet(&[]);
    let yard = Yard::new(&cluster, &cluster);
    let first = yard.provision(&[]);
    first.wait_for("in charge");
    let second = yard.provision(&["--vm-type", "node"]);
    second.wait_for("standing by");
    yard.close("start");
    submit(&mut db, &[QUICK]);
    yard.wait_for_up("1");
    assert_eq!(yard.calls("start").len(), 1);

    first.signal("STOP");
    eventually("the second to take over", || yard.calls("start").len() == 2);
    first.signal("CONT");
    first.wait_for("standing by");
    yard.open("start");
    yard.wait_for_quiet(&mut db);
    db.expect("SELECT id, state FROM wisedb.vms", "1|released");

    // Other types are another's business.
    let third = yard.provision(&["--vm-type", "other"]);
    third.wait_for("in charge\n");
    second.terminate();
    assert!(second.finish().0);
    third.terminate();
    assert!(!third.finish().1.contains("standing by"));
    submit(&mut db, &[QUICK]);
    yard.wait_for_quiet(&mut db);
}

#[test]
fn starts_do_not_overlap_when_a_frozen_provisioner_loses_its_session_or_the_queue_crashes() {
    for has_crashed in [false, true] {
        let (cluster, mut db) = fleet(&[]);
        let yard = Yard::new(&cluster, &cluster);
        yard.on("start", "trap '' TERM; sleep 600");
        let first = yard.provision(&[]);
        submit(&mut db, &[QUICK]);
        yard.wait_for_up("1");
        first.signal("STOP");
        if has_crashed {
            cluster.stop("immediate");
            cluster.start();
            db = cluster.connect();
        } else {
            db.run("SELECT pg_terminate_backend(pid) FROM wisedb._provisioners");
        }
        let _second = yard.provision(&[]);
        yard.open("start");
        yard.wait_for_quiet(&mut db);
        db.expect("SELECT id, state FROM wisedb.vms", "1|released");
    }
}

#[test]
fn one_that_is_killed_resigns_once_its_starts_are_dead() {
    let (cluster, mut db) = fleet(&[]);
    let yard = Yard::new(&cluster, &cluster);
    yard.on("start", "trap '' TERM; touch $FLEET/up/99; sleep 600");
    let first = yard.provision(&[]);
    submit(&mut db, &[QUICK]);
    yard.wait_for_up("1 99");
    first.signal("KILL");
    yard.open("start");
    db.wait_for("SELECT seen_at FROM wisedb._provisioners", "-infinity");
    let second = yard.provision(&[]);
    yard.wait_for_quiet(&mut db);
    assert!(!second.log().contains("standing by"));
}

#[test]
fn one_that_is_told_to_end_while_a_crash_is_waited_out_still_stops_its_machines() {
    let ((queue, mut db), (machine, mut there)) = (fleet(&[]), fleet(&[]));
    with_cap(&mut db, 2);
    let (yard, held) = (Yard::new(&queue, &machine), gate(&machine));
    let provisioner = yard.provision(&[]);
    submit(&mut db, &[HELD]);
    there.wait_for(IS_HELD, "1");
    yard.close("start");
    submit(&mut db, &[HELD]);
    yard.wait_for_up("1 2");
    queue.stop("immediate");
    queue.start();
    provisioner.wait_for("standing by");
    provisioner.terminate();
    drop(held);
    assert!(provisioner.finish().0);
    assert_eq!(yard.up(), "");
}

#[test]
fn the_queue_hands_over_after_a_whole_lease_or_a_resignation() {
    let (_cluster, mut db) = fleet(&[]);
    let lead = |db: &mut Db, who: u32| db.text(&format!("SELECT wisedb._lead(md5('{who}')::uuid, NULL, '1 h')")) == "t";
    let age = |db: &mut Db, by: &str| {
        db.run(&format!("UPDATE wisedb._provisioners SET pid = 0, seen_at = now() - interval '{by}'"))
    };
    assert!(lead(&mut db, 1));
    submit(&mut db, &[QUICK]);
    db.run("SELECT wisedb.report_machine(1, 'starting')");
    age(&mut db, "50 min");
    assert!(!lead(&mut db, 2));
    age(&mut db, "61 min");
    assert!(lead(&mut db, 2));
    db.run("SELECT wisedb._resign(md5('2')::uuid)");
    assert!(lead(&mut db, 1));
    db.run("TRUNCATE wisedb._provisioners");
    assert!(!lead(&mut db, 1) && !lead(&mut db, 2));
    age(&mut db, "61 min");
    assert!(lead(&mut db, 2));
}
