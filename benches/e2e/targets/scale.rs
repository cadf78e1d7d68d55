//! The same working set in a large index and in one a tenth of its size.

use std::sync::Arc;

use http::Method;
use rusqlite::{Connection, params};

use super::{CONNECTIONS, Contender, Options, QUIET, cost};
use crate::Fallible;
use crate::report::{Goal, MB, Scorecard, median};
use crate::rig::Rig;
use crate::rig::client::Call;
use crate::rig::driver::{Plan, Workload};
use crate::rig::estate::Estate;
use crate::rig::gateway::Gateway;

pub const STORE_FILE: &str = "scale.db";
const PER_GROUP: usize = 1000;
/// A prime, so that stepping by it visits every resource, and far from the last one.
const STRIDE: usize = 1_000_003;
const MAX_GROWTH: Goal = Goal::AtMost(1.2);

type MakeCall = fn(&Estate, usize) -> Fallible<Call>;

pub async fn run(rig: &Rig, options: &Options, card: &mut Scorecard) -> Fallible {
    let (few, many) = (options.indexed as usize / 10, options.indexed as usize);
    let (small, large) = (start(rig, options, few, card).await?, start(rig, options, many, card).await?);
    let field = [Contender::gateway("small index", &small), Contender::gateway("large index", &large)];
    let kinds: [(&str, MakeCall); 3] = [
        ("read", |estate, serial| Ok(estate.read(serial))),
        ("index page", Estate::index_page),
        ("merged list", Estate::merged_list),
    ];
    let plan = Plan { duration: options.duration / 2, ..options.plan() };
    for (name, make) in kinds {
        let workload = |gateway: &Gateway| {
            let estate = Arc::clone(&gateway.estate);
            Workload::new(move |serial| make(&estate, serial))
        };
        let [of_few, of_many] = options.race(field, &plan, || Ok([&small, &large].map(workload))).await?;
        card.note(format!("scale: CPU µs per {name} at {few}"), of_few.median(cost));
        card.judge(format!("scale: CPU per {name}, {many} / {few}"), of_many.ratio_to(&of_few, cost), MAX_GROWTH);
    }

    // Enough to fill the small one's cache, and to fill the large one's twice over.
    let (of_few, of_many) = (roam(&small, few, 2 * few).await?, roam(&large, many, 2 * few).await?);
    card.note(format!("scale: MB with a full cache at {few}"), of_few / MB);
    card.judge(format!("scale: memory with a full cache, {many} / {few}"), of_many / of_few, MAX_GROWTH);
    Ok(())
}

async fn start(rig: &Rig, options: &Options, size: usize, card: &mut Scorecard) -> Fallible<Gateway> {
    // At the default size this is the default cache.
    let cache = options.indexed / 10;
    let settings = format!("{QUIET}\nstore.url = 'sqlite:{STORE_FILE}'\nlimits.cached_resources = {cache}");
    let mut gateway = Gateway::start(rig, &settings).await?;
    gateway.stop().await?;
    eprintln!("indexing {size} resources");
    fill(&gateway, size)?;

    card.note(format!("scale: seconds to upgrade the store at {size}"), gateway.resume(rig).await?.as_secs_f64());
    let mut waits = Vec::new();
    for _ in 0..options.rounds.get() {
        gateway.stop().await?;
        waits.push(gateway.resume(rig).await?);
    }
    let wait = median(waits.iter().map(|wait| wait.as_secs_f64()));
    card.judge(format!("scale: seconds to ready at {size}"), wait, Goal::Under(2.0));
    gateway.warm_up(rig).await?;
    Ok(gateway)
}

/// Adds copies of a group and a resource that the gateway wrote, so the rows are as it would make them. Each
/// has a tag value of its own.
pub fn fill(gateway: &Gateway, count: usize) -> Fallible {
    let (estate, file) = (&gateway.estate, gateway.folder.path().join(STORE_FILE));
    let (group, resource) = (&estate.group, estate.read(0).path.path().to_owned());
    let mut store = Connection::open(&file)?;
    // The gateway turns its write-ahead log back on.
    store.execute_batch("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA cache_size = -65536")?;
    let tx = store.transaction()?;
    let group_doc: String =
        tx.query_row("SELECT doc FROM resource_groups WHERE key = ?1", [group.to_lowercase()], |row| row.get(0))?;
    let (kind, location, doc): (String, String, String) =
        tx.query_row("SELECT type, location, doc FROM resources WHERE key = ?1", [resource.to_lowercase()], |row| {
            row.try_into()
        })?;
    let mut add_group = tx.prepare("INSERT INTO resource_groups (key, doc) VALUES (?1, ?2)")?;
    let mut add_resource = tx.prepare("INSERT INTO resources (key, type, location, doc) VALUES (?1, ?2, ?3, ?4)")?;
    for number in 0..count {
        let (group_id, name) = copy(estate, number);
        if number % PER_GROUP == 0 {
            add_group.execute(params![group_id.to_lowercase(), group_doc.replace(group, &group_id)])?;
        }
        let path = estate.path(&group_id, &name)?;
        add_resource.execute(params![
            path.path().to_lowercase(),
            kind,
            location,
            doc.replace(&resource, path.path()).replace(r#""tags":{}"#, &format!(r#""tags":{{"number":"{number}"}}"#))
        ])?;
    }
    drop((add_group, add_resource));
    // The next start works out what filters need.
    tx.execute("DELETE FROM settings WHERE name = 'search'", [])?;
    tx.commit()?;
    drop(store);
    // Or the kernel would be writing it out during the measurements.
    Ok(std::fs::File::open(file)?.sync_all()?)
}

/// A copy's group and name. They sort by number, which keeps inserting fast.
fn copy(estate: &Estate, number: usize) -> (String, String) {
    (format!("{}-{:06}", estate.group, number / PER_GROUP), format!("/w{:03}", number % PER_GROUP))
}

/// Reads all over the index, and gives the memory that this leaves in use.
async fn roam(gateway: &Gateway, size: usize, reads: usize) -> Fallible<f64> {
    let estate = Arc::clone(&gateway.estate);
    let scattered = Workload::new(move |serial| {
        let (group, name) = copy(&estate, serial * STRIDE % size);
        Ok(estate.call(Method::GET, estate.path(&group, &name)?, serial))
    });
    gateway.drive(&Plan::open_ended("filling the cache", CONNECTIONS), &scattered.limited_to(reads)).await?;
    gateway.process.memory()
}
