//! Whoever reads an accepted path finds the resource that was authorised.

use percent_encoding::percent_decode_str;

use crate::arm::ArmPath;
use crate::arm::name::fold;
use crate::arm::path::is_within;

pub fn check(input: &[u8]) -> bool {
    let Ok(text) = str::from_utf8(input) else { return false };
    let [from_url, from_id] = [ArmPath::parse(text), ArmPath::from_id(text)];
    for path in from_url.iter().chain(&from_id) {
        reads_back_the_same(path);
        a_careless_provider_agrees(path);
        lies_within_its_ancestors(path);
    }
    if let Ok(path) = &from_url {
        only_a_whole_scope_was_encoded(text, path);
    }
    from_url.is_ok()
}

/// No encoded slash is sent on, and none that was decoded lay in a name after the scope.
fn only_a_whole_scope_was_encoded(url: &str, path: &ArmPath) {
    let has_slash = |text: &str| text.to_ascii_lowercase().contains("%2f");
    assert!(!has_slash(path.escaped()));
    let (scope, rest) = url.trim_start_matches('/').split_once('/').unwrap_or((url, ""));
    assert!(!has_slash(rest));
    if has_slash(scope) {
        let depth = path.depth() - rest.split('/').filter(|segment| !segment.is_empty()).count();
        assert!(depth.is_multiple_of(2) && path.folded(depth) == "providers" && depth < path.depth() - 1);
    }
}

fn reads_back_the_same(path: &ArmPath) {
    let stored = ArmPath::from_id(path.id()).unwrap();
    for forwarded in [path.escaped(), stored.escaped()] {
        let read = ArmPath::parse(forwarded).unwrap();
        assert_eq!((read.id(), read.subscription(), read.section()), (path.id(), path.subscription(), path.section()));
    }
    let url = url::Url::parse(&format!("http://provider.test{}", stored.escaped())).unwrap();
    assert_eq!(ArmPath::parse(url.path()).unwrap().id(), path.id());
    assert_eq!(ArmPath::from_id(&fold(path.id())).unwrap().key(), path.key());
}

/// It ends each segment at a ';', decodes twice, splits afterwards, and resolves dots.
fn a_careless_provider_agrees(path: &ArmPath) {
    let cut: Vec<_> = path.escaped().split('/').filter_map(|segment| segment.split(';').next()).collect();
    let cut = cut.join("/");
    let once = percent_decode_str(&cut).decode_utf8_lossy();
    let twice = percent_decode_str(&once).decode_utf8_lossy();
    let seen: Vec<_> = twice.split(['/', '\\']).filter(|segment| !matches!(*segment, "" | "." | "..")).collect();
    assert_eq!(seen, (0..path.depth()).map(|position| path.segment(position)).collect::<Vec<_>>());
}

fn lies_within_its_ancestors(path: &ArmPath) {
    for depth in [path.container_depth(), path.scope_depth(), path.collection_scope()] {
        let ancestor = path.ancestor(depth).unwrap();
        assert_eq!((ancestor.depth(), ancestor.key()), (depth, path.key_to(depth)));
        assert!(is_within(path.key(), ancestor.key()));
        assert_eq!(is_within(ancestor.key(), path.key()), depth == path.depth());
    }
    if let Some(section) = path.section() {
        assert_eq!(path.resource_type().split('/').count(), 1 + section.levels());
    }
}
