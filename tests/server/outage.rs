//! The provisioner while the queue is unreachable. Executors are frozen or killed, so nothing rests on what they do.

use crate::cluster::{Cluster, eventually, kill};
use crate::runner::{HELD, IS_HELD, Program, fleet, gate, submit};
use crate::yard::{Yard, with_cap};

#[test]
fn a_short_outage_stops_nothing() {
    let ((queue, mut db), (machine, mut there)) = (fleet(&[]), fleet(&[]));
    let (yard, held) = (Yard::new(&queue, &machine), gate(&machine));
    let provisioner = yard.provision(&[]);
    submit(&mut db, &[HELD]);
    there.wait_for(IS_HELD, "1");
    queue.stop("immediate");
    eventually("both programs to notice", || provisioner.log().matches("No such file").count() >= 2);
    queue.start();
    db = queue.connect();
    db.wait_for("SELECT count(*) FROM wisedb._provisioners", "1");
    assert_eq!(yard.calls("stop"), [""; 0]);
    drop(held);
    yard.wait_for_quiet(&mut db);
    db.expect("SELECT state, attempts FROM wisedb.queue", "done|1");
}

/// Has the provisioner watch VM 1, serve VM 2 and start VM 3 when the queue stops.
fn in_an_outage(check: impl FnOnce(&Cluster, &Yard, Program)) {
    let ((queue, mut db), (machine, mut there)) = (fleet(&["wisedb.lease = 2000"]), fleet(&[]));
    with_cap(&mut db, 3);
    let (yard, _held) = (Yard::new(&queue, &machine), gate(&machine));
    submit(&mut db, &[HELD]);
    let _adopted = Program::executor(&yard.queue, &yard.machine, &["--vm", "1"]);
    there.wait_for(IS_HELD, "1");
    yard.add("1");
    let provisioner = yard.provision(&[]);
    provisioner.wait_for("VM 1: adopted");
    submit(&mut db, &[HELD]);
    there.wait_for(IS_HELD, "2");
    yard.close("start");
    submit(&mut db, &[HELD]);
    yard.wait_for_up("1 2 3");
    queue.stop("fast");
    check(&queue, &yard, provisioner);
}

#[test]
fn a_long_outage_stops_every_machine_and_is_recorded_afterwards() {
    in_an_outage(|queue, yard, provisioner| {
        provisioner.wait_for("VM 3: it was stopped because the queue was unreachable");
        eventually("the machines to go", || {
            for executor in provisioner.children_named("wisedb-executor") {
                kill(&executor, "KILL");
            }
            yard.up().is_empty()
        });
        queue.start();
        queue.connect().wait_for(
            "SELECT DISTINCT released_at IS NOT NULL, machine, machine_error ~ 'queue was unreachable' FROM wisedb.vms WHERE id <= 3",
            "t|stopped|t",
        );
    });
}

#[test]
fn one_signal_in_an_outage_stops_every_machine_and_ends_the_provisioner() {
    in_an_outage(|_, yard, provisioner| {
        for executor in provisioner.children_named("wisedb-executor") {
            kill(&executor, "STOP");
        }
        provisioner.terminate();
        assert!(provisioner.finish().0);
        assert_eq!(yard.up(), "");
    });
}
