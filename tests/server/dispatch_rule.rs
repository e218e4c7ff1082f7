//! SQL's `claim` against the rule that the simulator runs, on random queues.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use wisedb::online::state::{Queued, SharedQueue};
use wisedb::online::{Job, Place};
use wisedb::problem::Kind;
use wisedb::problem::classes::GoalSet;

use crate::cluster::Cluster;

/// In the order of their bytes, which is a model's. The database's collation has another.
const TYPES: [&str; 4] = ["Large", "Tiny", "_odd", "medium"];

/// Few ranks make many ties, long lanes pass the depth that a stand-in looks to, and some lanes stay empty.
fn random_places(rng: &mut impl Rng) -> Vec<Place> {
    let (ranks, stand_in_share) = ([2, 20, i64::MAX][rng.gen_range(0..3)], [0.01, 0.2, 0.9][rng.gen_range(0..3)]);
    let mut places = Vec::new();
    for lane in 0..TYPES.len() {
        for _ in 0..[0, 0, 3, 10, 150][rng.gen_range(0..5)] {
            let others = (0..TYPES.len()).filter(|&other| other != lane && rng.gen_bool(stand_in_share));
            let stand_ins = others.map(|other| 1 << other).sum();
            places
                .insert(rng.gen_range(0..=places.len()), Place { lane, rank: rng.gen_range(-ranks..ranks), stand_ins });
        }
    }
    places
}

#[test]
fn claim_and_the_simulator_give_each_free_slot_the_same_query() {
    let cluster = Cluster::bare(&[]);
    let can_use_icu = "SELECT current_setting('server_version_num')::int >= 150000
                           AND EXISTS (SELECT FROM pg_collation WHERE collprovider = 'i')";
    let has_icu = cluster.connect().text(can_use_icu) == "t";
    let collation = if has_icu { "LOCALE_PROVIDER icu ICU_LOCALE 'en'" } else { "" };
    cluster.connect().run(&format!("CREATE DATABASE collated TEMPLATE template0 {collation}"));
    let mut db = cluster.connect_to("collated", "postgres");
    db.run(&format!(
        "CREATE EXTENSION wisedb;
         INSERT INTO wisedb.vm_types (name, price_per_hour) SELECT unnest('{{{}}}'::text[]), 1;
         INSERT INTO wisedb.latencies SELECT 'job', name, '1 min' FROM wisedb.vm_types;
         SELECT FROM wisedb.train('m', wisedb.max_goal('1 h'), samples => 5)",
        TYPES.join(",")
    ));

    let (mut stood_in, mut passed_over) = (0, 0);
    for seed in 0..60 {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        // Nothing is committed, so the worker moves nothing.
        let mut sql = "BEGIN;".to_string();
        for (vm, name) in TYPES.iter().enumerate() {
            sql += &format!(
                "INSERT INTO wisedb.vms (id, model, vm_type, price_per_hour, startup_cost, min_billed, slots)
                 VALUES ({vm} + 1, 'm', '{name}', 1, 0, '0', 64);"
            );
        }
        let (mut queue, places) = (SharedQueue::new(TYPES.len()), random_places(rng));
        for (&place, id) in places.iter().zip(0..) {
            let job = Job {
                id,
                kind: Kind::of_template(0),
                arrival: 0,
                release: 0,
                deadline: 1,
                goals: GoalSet::OWN,
                tier: 0,
            };
            queue.insert(Queued::unweighed(job, place));
            let others: Vec<&str> =
                (0..TYPES.len()).filter(|each| place.stand_ins >> each & 1 == 1).map(|each| TYPES[each]).collect();
            sql += &format!(
                "INSERT INTO wisedb.queue (id, model, template, state, vm, planned_type, position, other_types)
                 VALUES ({id}, 'm', 'job', 'placed', {} + 1, '{}', {}, '{{{}}}');",
                place.lane,
                TYPES[place.lane],
                place.rank,
                others.join(",")
            );
        }
        db.run(&sql);
        for claim in 0..40 {
            let vm_type = rng.gen_range(0..TYPES.len());
            let taken = queue.take(vm_type).map(|job| job.id);
            let claimed = db.text(&format!("SELECT id FROM wisedb.claim({vm_type} + 1)"));
            assert_eq!(claimed.parse().ok(), taken, "seed {seed}, claim {claim}");
            stood_in += usize::from(taken.is_some_and(|id| places[id as usize].lane != vm_type));
            let mut waiting = (0..TYPES.len()).flat_map(|lane| queue.lane(lane).iter());
            passed_over += usize::from(taken.is_none() && waiting.any(|each| each.place.stand_ins >> vm_type & 1 == 1));
        }
        db.run("ROLLBACK");
    }
    assert!(stood_in > 100 && passed_over > 5, "the states are too plain: {stood_in}, {passed_over}");
}
