use percent_encoding::percent_decode_str;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const S: &str = "/subscriptions/11111111-1111-1111-1111-111111111111";

fn parse(rest: &str) -> ArmPath {
    ArmPath::parse(&format!("{S}{rest}")).unwrap()
}

#[test]
fn the_last_providers_in_a_kind_position_picks_the_namespace() {
    let extension = parse("/resourceGroups/g/providers/A.B/widgets/w/providers/C.D/labels/l");
    assert_eq!(extension.resource_type(), "C.D/labels");
    let named_providers = parse("/resourceGroups/providers/providers/A.B/widgets/providers/gears/g");
    assert_eq!(named_providers.resource_type(), "A.B/widgets/gears");
    assert_eq!(named_providers.qualified_name(), "providers/g");
    assert_eq!(parse("/providers").section(), None);
    let feature = parse("/providers/Microsoft.Features/providers/A.B/features/f");
    assert_eq!(feature.resource_type(), "Microsoft.Features/providers/features");
    assert_eq!(parse("/resourceGroups/Microsoft.Features/providers/A.B/features/f").resource_type(), "A.B/features");
}

#[test]
fn spelling_and_escapes_are_kept_but_do_not_change_the_key() {
    let path = parse("//resourceGroups/A%281%29%C3%89/");
    assert_eq!(path.escaped(), format!("{S}/resourceGroups/A%281%29%C3%89"));
    assert_eq!(path.group(), Some("A(1)É"));
    assert_eq!(path.key(), parse("/RESOURCEGROUPS/a(1)%c3%a9").key());
}

#[test]
fn ambiguous_segments_are_refused() {
    for segment in
        ["..", ".", "%2e%2E", ".%2e", "..;x", "a%2Fb", "a%5Cb", "a\\b", "%00", "%C2%85", "%252e", "%", "%zz", "%ff"]
    {
        let error = ArmPath::parse(&format!("{S}/resourceGroups/{segment}/x")).unwrap_err();
        assert_eq!(error.code, Code::InvalidRequestUri, "{segment}");
    }
}

#[test]
fn only_a_whole_scope_before_a_provider_may_be_encoded() {
    let scope = format!("{S}/resourceGroups/g").replace('/', "%2F");
    for rest in ["providers/Microsoft.Authorization/locks", "providers/A.B/widgets/w/providers/C.D/labels/l"] {
        assert_eq!(
            ArmPath::parse(&format!("/{scope}/{rest}")).unwrap().escaped(),
            format!("{S}/resourceGroups/g/{rest}")
        );
    }
    for rest in
        ["/resources", "/providers", "%2Fproviders/providers/A.B/c", "%2Fproviders%2FA.B/c/d", "/providers/A.B/c/a%2Fb"]
    {
        assert!(ArmPath::parse(&format!("/{scope}{rest}")).is_err(), "{rest}");
    }
    assert!(ArmPath::parse(&format!("/{scope}%2F..%2Fh/providers/Microsoft.Authorization/locks")).is_err());
}

#[test]
fn a_scope_contains_whole_segments_only() {
    assert!(is_within("/a/b", "/a") && is_within("/a", "/a") && is_within("/a", ""));
    assert!(!is_within("/ab", "/a"));
}

fn hostile_path() -> impl Strategy<Value = String> {
    let pieces = vec![
        "/",
        "/",
        "/",
        "//",
        ".",
        "..",
        "%2e",
        "%2F",
        "%25",
        "%5c",
        "%",
        "2e",
        ";",
        "a",
        "É",
        "%C3%A9",
        "İ",
        "%20",
        "%3F",
        "providers",
        "resourceGroups",
        "Microsoft.Authorization",
        S,
    ];
    prop::collection::vec(prop::sample::select(pieces), 0..12).prop_map(|pieces| format!("/{}", pieces.concat()))
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_provider_reads_the_segments_that_were_authorised(raw in hostile_path()) {
        let Ok(path) = ArmPath::parse(&raw) else { return Ok(()) };
        // A careless provider: it decodes twice, splits afterwards, and resolves dots.
        let once = percent_decode_str(path.escaped()).decode_utf8_lossy();
        let twice = percent_decode_str(&once).decode_utf8_lossy();
        let seen: Vec<_> = twice.split(['/', '\\']).filter(|s| !matches!(*s, "" | "." | "..")).collect();
        let authorised: Vec<_> = (0..path.depth()).map(|position| path.segment(position)).collect();
        prop_assert_eq!(seen, authorised);
    }

    #[test]
    fn an_encoded_scope_is_read_as_the_plain_one(scope in hostile_path(), rest in hostile_path()) {
        let (scope, rest) = (format!("{S}{scope}"), format!("/providers/A.B{rest}"));
        let encoded = format!("/{}{rest}", scope.replace('/', "%2F"));
        crate::fuzz::path::check(encoded.as_bytes());
        if let Ok(path) = ArmPath::parse(&encoded) {
            prop_assert_eq!(Some(path), ArmPath::parse(&format!("{}{rest}", scope.replace("%2F", "/").replace("%2f", "/"))).ok());
        }
    }

    #[test]
    fn every_form_of_a_path_reads_back_the_same(raw in hostile_path()) {
        let Ok(path) = ArmPath::parse(&raw) else { return Ok(()) };
        let forwarded = ArmPath::parse(path.escaped()).unwrap();
        prop_assert_eq!(forwarded.id(), path.id());
        let stored = ArmPath::parse(ArmPath::from_id(path.id()).unwrap().escaped()).unwrap();
        prop_assert_eq!(stored.id(), path.id());
    }

    #[test]
    fn case_slashes_and_escapes_do_not_change_the_key(names in prop::collection::vec("[a-zéσж0-9()_-]{1,8}", 1..6)) {
        let plain = ArmPath::parse(&format!("/{}", names.join("/"))).unwrap();
        let encode = |name: &String| name.to_uppercase().bytes().map(|byte| format!("%{byte:02x}")).collect::<String>();
        let noisy = format!("//{}/", names.iter().map(encode).collect::<Vec<_>>().join("//"));
        let noisy = ArmPath::parse(&noisy).unwrap();
        prop_assert_eq!(noisy.key(), plain.key());
    }

    #[test]
    fn any_text_is_refused_or_split_without_loss(raw in "/(\\PC|[/%]){0,40}") {
        let Ok(path) = ArmPath::parse(&raw) else { return Ok(()) };
        let rejoined: String = (0..path.depth()).map(|position| format!("/{}", path.folded(position))).collect();
        prop_assert_eq!(rejoined, path.key());
    }
}

#[test]
fn the_quick_reading_of_a_plain_path_agrees_with_the_careful_one() {
    let mut random = fastrand::Rng::with_seed(1);
    let pieces =
        ["/", "/", "/", ".", "A", "z", "0", "-", "_", "@", "[", "`", "{", ",", ":", "providers", "/subscriptions/"];
    let mut quick = 0;
    for _ in 0..20_000 {
        let text = (0..random.usize(..9)).fold("/".to_owned(), |text, _| text + random.choice(pieces).unwrap());
        quick += usize::from(ArmPath::plain(&text).is_some());
        // A repeated slash changes nothing, but is never plain.
        assert_eq!(ArmPath::parse(&text).ok(), ArmPath::parse(&format!("/{text}")).ok(), "{text}");
        assert_eq!(ArmPath::from_id(&text).ok(), ArmPath::from_id(&format!("/{text}")).ok(), "{text}");
    }
    assert!(quick > 1000);
}
