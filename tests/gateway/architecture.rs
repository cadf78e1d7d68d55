//! Rules about the source that the compiler cannot keep.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// The code of each file, by its path within `src`, less comments and unit tests.
fn sources() -> BTreeMap<String, String> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let (mut waiting, mut sources) = (vec![root.clone()], BTreeMap::new());
    while let Some(path) = waiting.pop() {
        let name = path.strip_prefix(&root).unwrap().to_str().unwrap();
        if name.contains("tests") || name == "fuzz" {
            continue;
        }
        if path.is_dir() {
            waiting.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
        } else if name.ends_with(".rs") {
            let text = std::fs::read_to_string(&path).unwrap();
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap().split_inclusive('\n');
            sources.insert(name.to_owned(), code.filter(|line| !line.trim_start().starts_with("//")).collect());
        }
    }
    sources
}

fn words(code: &str) -> impl Iterator<Item = &str> {
    code.split(|letter: char| !letter.is_alphanumeric() && letter != '_')
}

/// The modules that follow a prefix such as `crate::`, alone or in braces.
fn named_after<'a>(prefix: &str, code: &'a str) -> BTreeSet<&'a str> {
    let names = |rest: &'a str| match rest.strip_prefix('{') {
        Some(list) => list.split('}').next().unwrap().split(',').filter_map(|item| words(item.trim()).next()).collect(),
        None => Vec::from_iter(words(rest).next()),
    };
    code.split(prefix).skip(1).flat_map(names).collect()
}

/// `conform` is a tool that plays the gateway's part. `dev` and `template` each have a `Call` of their own.
#[test]
fn no_write_reaches_a_provider_except_through_the_checks() {
    let sources = sources();
    let files_where = |holds: &dyn Fn(&str) -> bool| -> Vec<&str> {
        let in_gateway =
            sources.iter().filter(|(name, _)| !["conform/", "dev/", "template/"].iter().any(|it| name.starts_with(it)));
        in_gateway.filter(|(_, code)| holds(code)).map(|(name, _)| name.as_str()).collect()
    };
    let naming = |word: &'static str| files_where(&|code| words(code).any(|other| other == word));

    // Only `upstream` has an HTTP client, and all that it sends is an `Outbound`.
    let clients = files_where(&|code| code.contains("hyper::client") || code.contains("TcpStream::connect"));
    assert!(!clients.is_empty() && clients.iter().all(|name| name.starts_with("upstream/")), "{clients:?}");
    let senders: Vec<_> = naming("Outbound").into_iter().filter(|name| !name.starts_with("upstream/")).collect();
    assert_eq!(senders, ["proxy/capture.rs", "proxy/forward.rs"]);
    assert_eq!(files_where(&|code| code.contains("Upstream::new")), UPSTREAM_MAKERS);

    // There, a write is a notice or has the method of a `Call`...
    let forward = &sources["proxy/forward.rs"];
    assert_eq!(forward.matches("Outbound {").count(), 3);
    let methods: Vec<_> = forward.split("Method::").skip(1).filter_map(|rest| words(rest).next()).collect();
    assert_eq!(methods, ["GET", "GET", "PUT", "DELETE"]);
    assert!(forward.contains("method: call.head.method.clone()") && forward.contains("PUT, target(&subscription_key("));

    // ...and a `Call` is made only at the two entries, and reaches `proxy` only once it is admitted.
    let makes_call = |code: &str| {
        let compact: String = code.split_whitespace().collect();
        ["=Call{", "(Call{"].iter().any(|literal| compact.contains(literal))
    };
    assert_eq!(files_where(&makes_call), ["pipeline/authenticate.rs", "pipeline/door.rs"]);
    let hands_over = |code: &str| ["handle", "poll"].iter().any(|entry| named_after("proxy::", code).contains(entry));
    assert_eq!(files_where(&hands_over), ["pipeline/dispatch.rs"]);
    assert_eq!(files_where(&|code| code.contains("tracked::send") || code.contains("tracked::write")), TRACKED_SENDERS);
    assert!(sources["proxy/mod.rs"].contains("\nmod forward;"));
    assert_eq!(files_where(&|code| code.contains("Admitted(")), ["pipeline/admit.rs", "pipeline/dispatch.rs"]);
}

const UPSTREAM_MAKERS: [&str; 2] = ["gateway/providers.rs", "upstream/document.rs"];
const TRACKED_SENDERS: [&str; 2] = ["proxy/finish.rs", "proxy/mod.rs"];

#[test]
fn a_module_uses_only_those_below_it_in_the_manual() {
    let (_, table) = include_str!("../../docs/architecture.md").split_once("| Module |").unwrap();
    let rows = table.lines().skip(2).take_while(|line| line.starts_with('|'));
    let order: Vec<_> = rows.map(|row| row.split('`').nth(1).unwrap()).collect();
    for (name, code) in sources().iter().filter(|(name, _)| !["lib.rs", "main.rs"].contains(&name.as_str())) {
        let place = order.iter().position(|module| Some(*module) == words(name).next());
        let allowed = &order[place.unwrap_or_else(|| panic!("the manual lacks {name}"))..];
        for used in named_after("crate::", code) {
            assert!(allowed.contains(&used), "{name} uses {used}");
        }
    }
}

/// A folder's `mod.rs` stands outside this, since it both gathers its files and holds what they share.
#[test]
fn no_files_of_a_folder_import_each_other() {
    let sources = sources();
    let siblings = |name: &str| {
        let folder = name.rsplit_once('/').filter(|(_, file)| *file != "mod.rs").map_or("?", |(folder, _)| folder);
        let used = named_after("super::", &sources[name]).into_iter().map(|used| format!("{folder}/{used}.rs"));
        used.filter(|used| sources.contains_key(used)).collect::<Vec<_>>()
    };
    for name in sources.keys() {
        let (mut waiting, mut reached) = (siblings(name), BTreeSet::new());
        while let Some(next) = waiting.pop() {
            if reached.insert(next.clone()) {
                waiting.extend(siblings(&next));
            }
        }
        assert!(!reached.contains(name), "{name} imports itself, through some of {reached:?}");
    }
}

#[test]
fn the_container_build_gets_every_configuration_that_is_built_in() {
    let (code, allowed) = (sources().into_values().collect::<String>(), include_str!("../../.dockerignore"));
    let built_in: Vec<_> = code.split("include_str!(\"../../").skip(1).filter_map(|it| it.split('"').next()).collect();
    assert!(!built_in.is_empty());
    for file in built_in {
        assert!(allowed.lines().any(|line| line.strip_prefix('!') == Some(file)), "{file}");
    }
}
