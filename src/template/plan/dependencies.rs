//! Which resources wait for which.

use super::resources::Batches;
use crate::arm::ArmPath;
use crate::template::budget::Budget;
use crate::template::error::{Cause, Error, Stop, listed};
use crate::template::evaluate::Evaluator;
use crate::template::ids::segments;
use crate::template::lookups::Found;
use crate::template::scope::{Bindings, Place};
use crate::template::targets::{Action, Targets, is_whole_id};

/// By resource, the positions of those that it waits for.
type Graph = Vec<Vec<usize>>;

/// `found` has, by resource, what its `properties` look up.
pub fn resolve(
    bindings: &Bindings,
    targets: &Targets,
    batches: Batches,
    found: Vec<Found>,
    budget: &Budget,
) -> Result<Graph, Error> {
    let (mut required, mut preferred) = (Graph::new(), Graph::new());
    for (position, (resource, mut found)) in targets.resources.iter().zip(found).enumerate() {
        found.named.extend(
            declared(bindings, targets, position, budget).map_err(|error| resource.place(error.within("dependsOn")))?,
        );
        if let (Action::Read, Some(path)) = (resource.action, &resource.path) {
            found.addressed.extend(
                targets.with_id(path.key()).iter().filter(|&&twin| targets.resources[twin].action == Action::Deploy),
            );
        }
        found.addressed.retain(|&other| other != position);
        required.push(found.named);
        preferred.push(found.addressed);
    }
    for (position, before) in batches {
        required[position].extend(before);
    }
    if let Some(cycle) = find_cycle(&required) {
        let names = listed(cycle.iter().map(|&position| &targets.resources[position].name));
        let message = format!("These resources depend on each other in a circle: {names}");
        return Err(targets.resources[cycle[0]].place(Cause::Template.because(message)));
    }
    let mut graph = with_preferred(required, preferred, budget)?;
    for own in &mut graph {
        own.sort_unstable();
        own.dedup();
    }
    for (position, resource) in targets.resources.iter().enumerate() {
        if let Some(parent) = resource.parent.filter(|_| resource.action == Action::Deploy)
            && !waits_for(&graph, position, parent, budget)?
        {
            let message = format!(
                "A resource within another must depend on it. Add {} to its dependsOn",
                listed([&targets.resources[parent].name])
            );
            return Err(resource.place(Cause::Template.because(message)));
        }
    }
    Ok(graph)
}

/// What a resource's `dependsOn` names.
fn declared(bindings: &Bindings, targets: &Targets, position: usize, budget: &Budget) -> Result<Vec<usize>, Error> {
    let (resource, scope) = (&targets.resources[position], bindings.scope(Place::Plan));
    let mut all = Vec::new();
    for (index, entry) in resource.declaration.depends_on.iter().enumerate() {
        let named =
            resource.enter(Evaluator::new(&scope, budget), |evaluator| entry.text(evaluator)).map_err(Stop::into_error);
        let named = named.and_then(|name| {
            budget.read(name.size() * 4)?;
            named_by(targets, name.as_text().unwrap_or_default()).ok_or_else(|| {
                let (name, names) = (name.shown(), targets.names());
                Cause::Value.because(format!(
                    "It depends on {name}, which is nothing in the template. The template has: {names}"
                ))
            })
        });
        match named {
            Ok(named) => {
                budget.spend(named.len() / 2)?;
                // A name that several resources share means the others.
                all.extend(named.iter().filter(|&&other| other != position || named.len() == 1));
            }
            // As in Azure, a resource that is skipped may name what is not there.
            Err(error) if resource.action == Action::Skip && error.cause() == Cause::Value => {}
            Err(error) => return Err(error.within(index)),
        }
    }
    Ok(all)
}

fn named_by(targets: &Targets, name: &str) -> Option<Vec<usize>> {
    if let Some(named) = targets.with_symbol(name) {
        return Some(named.to_vec());
    }
    let name = &segments(name).collect::<Vec<_>>().join("/");
    if !name.contains('/') {
        let (copies, resources) = (targets.in_loop(name), targets.with_name(name));
        return copies.or(resources).map(|_| [copies.unwrap_or_default(), resources.unwrap_or_default()].concat());
    }
    if !is_whole_id(name) {
        return targets.with_relative_id(name).map(<[usize]>::to_vec);
    }
    let path = ArmPath::from_id(&format!("/{name}")).ok();
    if let Some(named @ [_, ..]) = path.as_ref().map(|path| targets.with_id(path.key())) {
        return Some(named.to_vec());
    }
    // `resourceId()` knows nothing of a resource's `scope` or `resourceGroup`, and a skipped one may have no valid id.
    let whole = format!("/{name}");
    let (scope, relative) = whole.rsplit_once("/providers/")?;
    let may_be_meant = |position: &usize| {
        let resource = &targets.resources[*position];
        let declaration = &resource.declaration;
        resource.path.is_none()
            || scope.is_empty()
            || declaration.scope.is_some()
            || declaration.group.is_some()
            || declaration.subscription.is_some()
    };
    let named: Vec<_> = targets.with_relative_id(relative)?.iter().copied().filter(may_be_meant).collect();
    (!named.is_empty()).then_some(named)
}

/// Adds those of the `preferred` dependencies that make no cycle.
fn with_preferred(mut graph: Graph, preferred: Graph, budget: &Budget) -> Result<Graph, Error> {
    let both: Graph =
        graph.iter().zip(&preferred).map(|(required, preferred)| [&required[..], preferred].concat()).collect();
    if find_cycle(&both).is_none() {
        return Ok(both);
    }
    for (position, others) in preferred.into_iter().enumerate() {
        for other in others {
            if !waits_for(&graph, other, position, budget)? {
                graph[position].push(other);
            }
        }
    }
    Ok(graph)
}

fn waits_for(graph: &Graph, start: usize, wanted: usize, budget: &Budget) -> Result<bool, Error> {
    for next in reached_from(graph, start) {
        budget.spend(1 + graph[next].len() / 16)?;
        if graph[next].contains(&wanted) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// `start`, and then each resource that it waits for, directly or through others.
pub fn reached_from(graph: &[Vec<usize>], start: usize) -> impl Iterator<Item = usize> {
    let (mut pending, mut is_seen) = (vec![start], vec![false; graph.len()]);
    is_seen[start] = true;
    std::iter::from_fn(move || {
        let next = pending.pop()?;
        pending.extend(graph[next].iter().filter(|&&other| !std::mem::replace(&mut is_seen[other], true)));
        Some(next)
    })
}

fn find_cycle(graph: &Graph) -> Option<Vec<usize>> {
    let (mut is_on_path, mut followed) = (vec![false; graph.len()], vec![0; graph.len()]);
    for start in 0..graph.len() {
        let mut path = vec![start];
        while let Some(&last) = path.last() {
            let next = graph[last].get(followed[last]).copied();
            is_on_path[last] = next.is_some();
            followed[last] += usize::from(next.is_some());
            match next {
                Some(next) if is_on_path[next] => {
                    return Some(path.into_iter().skip_while(|&own| own != next).collect());
                }
                Some(next) => path.push(next),
                None => drop(path.pop()),
            }
        }
    }
    None
}
