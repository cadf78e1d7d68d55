//! What small answers cost in an index of 10,000 resources, and in one of 100,000.

use std::time::{Duration, Instant};

use http::Method;
use serde_json::{Value, json};
use uuid::Uuid;

use super::QUIET;
use super::scale::{STORE_FILE, fill};
use crate::Fallible;
use crate::report::{Goal, Scorecard};
use crate::rig::Rig;
use crate::rig::client::Call;
use crate::rig::credentials::{CALLERS, TENANT, principal};
use crate::rig::estate::PLATFORM_VERSION;
use crate::rig::gateway::{Gateway, SUBSCRIPTIONS, subscription};

const SIZES: [usize; 2] = [10_000, 100_000];
/// CPU time is counted in ticks of 10 ms.
const MIN_SAMPLE: Duration = Duration::from_secs(1);
pub const READER: &str = "acdd72a7-3385-48ef-bd42-f606fba81ae7";
const MAX_GROWTH: Goal = Goal::AtMost(2.5);

pub async fn run(rig: &Rig, card: &mut Scorecard) -> Fallible {
    let (small, large) = (measure(rig, SIZES[0]).await?, measure(rig, SIZES[1]).await?);
    for ((name, of_few), (_, of_many)) in small.into_iter().zip(large) {
        card.note(format!("costs: CPU ms for {name} at {}", SIZES[0]), of_few * 1e3);
        card.judge(format!("costs: {name}, {} / {}", SIZES[1], SIZES[0]), of_many / of_few, MAX_GROWTH);
    }
    Ok(())
}

/// The CPU seconds of each kind of call.
async fn measure(rig: &Rig, size: usize) -> Fallible<Vec<(&'static str, f64)>> {
    let mut gateway = Gateway::start(rig, &format!("{QUIET}\nstore.url = 'sqlite:{STORE_FILE}'")).await?;
    gateway.stop().await?;
    fill(&gateway, size)?;
    let (scope, admin) = (format!("/subscriptions/{}", subscription(0)), principal(CALLERS + 1));
    let one_group = format!("{}-list", gateway.estate.group);
    gateway.edit(&format!(
        "role_assignments = [{{ principal = '{}', role = 'Reader', scope = '{one_group}' }}, \
         {{ principal = '{admin}', role = 'Owner', scope = '/' }}]",
        principal(CALLERS)
    ))?;
    let more: Vec<_> = (1..=size / 20).map(|number| subscription(SUBSCRIPTIONS + number)).collect();
    let declare = |id: &Uuid| format!("[[subscriptions]]\nid = '{id}'\ntenant = '{TENANT}'\n");
    gateway.edit(&more.iter().map(declare).collect::<String>())?;
    gateway.limit_resources(2 * SIZES[1])?;
    assign_roles(&gateway, &more)?;
    gateway.resume(rig).await?;

    let (reader, owner, gateway) = (&rig.credentials.token(CALLERS)?, &rig.credentials.token(CALLERS + 1)?, &gateway);
    let get = |path: &str, token| Fallible::Ok(Call::new(Method::GET, path.try_into()?, Some(token)));
    let list = |rest: &str| format!("{scope}/{rest}?{PLATFORM_VERSION}");
    let send =
        async |call: Call| Fallible::Ok(serde_json::from_slice::<Value>(gateway.target.fetch(&call).await?.body())?);
    let walk = async |mut path: String, token, max_pages| {
        for _ in 0..max_pages {
            let page = send(get(&path, token)?).await?;
            let Some((_, rest)) = page["nextLink"].as_str().and_then(|link| link.split_once(&scope)) else { break };
            path = [scope.as_str(), rest].concat();
        }
        Ok(())
    };
    let filtered = |filter: &str| list("resources") + "&$filter=" + &filter.replace(' ', "%20");
    let mut costs = Vec::new();
    for (name, path, token) in [
        ("resources, for a reader of one group", list("resources"), reader),
        ("groups, for a reader of one", list("resourceGroups"), reader),
        ("tag names, for a reader of one group", list("tagNames"), reader),
        ("a filter by group", filtered("resourceGroup eq 'none'"), owner),
        ("a filter by name", filtered("name eq 'w7'"), owner),
        ("a filter by tag", filtered("tagName eq 'number' and tagValue eq '7'"), owner),
        ("a filter by type", filtered("resourceType eq 'Contoso.Widgets/none'"), owner),
        ("a filter by location", filtered("location eq 'eastus'"), owner),
        ("groups, by tag", list("resourceGroups") + "&$filter=tagName%20eq%20'none'", owner),
        ("subscriptions, for a member of two", format!("/subscriptions?{PLATFORM_VERSION}"), reader),
    ] {
        costs.push((name, cpu(gateway, async |_| walk(path.clone(), token, usize::MAX).await).await?));
    }
    let create = async |serial| send(gateway.estate.write(&format!("new{serial}"), serial)?).await.map(drop);
    costs.push(("a create under a quota", cpu(gateway, create).await?));
    let grant = async |_| {
        let path = list(&format!("providers/Microsoft.Authorization/roleAssignments/{}", Uuid::nil()));
        let properties = json!({ "principalId": "someone", "roleDefinitionId": READER });
        let body = json!({ "properties": properties }).to_string().into();
        send(Call { method: Method::PUT, body, statuses: &[200, 201], ..get(&path, owner)? }).await.map(drop)
    };
    costs.push(("a grant", cpu(gateway, grant).await?));

    // Each resource has a value of its own, so the whole of this list grows with the index.
    let first_item = async |_| walk(list("tagNames") + "&$top=1", owner, 1).await;
    costs.push(("the first 500 tag values", cpu(gateway, first_item).await?));
    Ok(costs)
}

/// Twenty in each subscription, and one at the root for every 25 subscriptions. The reader has one.
fn assign_roles(gateway: &Gateway, subscriptions: &[Uuid]) -> Fallible {
    let mut store = rusqlite::Connection::open(gateway.folder.path().join(STORE_FILE))?;
    let tx = store.transaction()?;
    let in_each = subscriptions.iter().flat_map(|id| std::iter::repeat_n(format!("/subscriptions/{id}"), 20));
    for (number, scope) in in_each.chain(std::iter::repeat_n(String::new(), subscriptions.len() / 25)).enumerate() {
        let id = format!("{scope}/providers/microsoft.authorization/roleassignments/{}", Uuid::new_v4());
        let key = if scope.is_empty() { format!("/tenants/{TENANT}{id}") } else { id.clone() };
        let principal = if number == 0 { principal(CALLERS) } else { Uuid::new_v4() };
        let doc = json!({ "Assignment": { "id": id, "principal": principal, "role": READER } }).to_string();
        tx.execute(
            "INSERT INTO attachments (key, role, doc) VALUES (?1, ?2, ?3)",
            [key, format!("{TENANT}/{READER}"), doc],
        )?;
    }
    Ok(tx.commit()?)
}

pub async fn cpu(gateway: &Gateway, work: impl AsyncFn(usize) -> Fallible) -> Fallible<f64> {
    let (began, before, mut count) = (Instant::now(), gateway.process.cpu()?, 0);
    while began.elapsed() < MIN_SAMPLE {
        work(count).await?;
        count += 1;
    }
    Ok((gateway.process.cpu()? - before).as_secs_f64() / count as f64)
}
