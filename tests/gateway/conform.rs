//! `armgate conform` as a command: what it sends, what it reports, and that it ends and tidies up.

use std::collections::BTreeSet;

use quick_xml::events::Event;

use crate::support::*;

#[tokio::test]
async fn the_fakes_pass_beside_a_running_dev_and_leave_nothing_behind() {
    let dev = Dev::start().await;
    let scratch = tempfile::TempDir::new().unwrap();
    let local = include_str!("../../config/local.toml").replace("duration = \"3s\"", "duration = \"200ms\"");
    for namespace in ["Contoso.Widgets", "fabrikam.gadgets"] {
        let folder = dev.state_dir().join("..");
        std::fs::write(folder.join("quick.toml"), &local).unwrap();
        let mut command = armgate(&folder, &["conform", "--config", "quick.toml", "--provider", namespace]);
        let finished = run(command.env("TMPDIR", scratch.path())).await;
        assert!(finished.code == Some(0) && finished.stdout.contains(" 0 failed, 0 warned"), "{}", finished.stdout);
        for rule in ["etag-put", "paging-complete", "async-result", "move-resource", "state-deleted"] {
            assert!(finished.stdout.contains(&format!("pass    {rule} ")), "{}", finished.stdout);
        }
        assert!(finished.stderr.contains(" in eastus: lists") && finished.stderr.contains(" in global: notices"));
        assert_eq!(std::fs::read_dir(scratch.path()).unwrap().count(), 0);
        assert!(!folder.join(".armgate").exists());
    }
    dev.get(DEV_GROUP).await.assert_status(200);
}

#[tokio::test]
async fn an_honest_provider_passes_every_rule_at_one_pace_or_another() {
    let (mut passed, mut rules) = (BTreeSet::new(), 0);
    for pace in [Pace::Synchronous, Pace::ByStatus, Pace::ByLocation] {
        let checker =
            Checker::new(pace, Fault::None).with_type("things/parts", "proxy").with_type("notes", "extension");
        let checked = checker.run(&[]).await.assert_clean();
        passed.extend(checked.with_verdict(&["pass"]).into_iter().map(str::to_owned));
        rules = checked.rules().len();
        assert_eq!(checker.held(), [""; 0]);
        assert!(checker.things.lock().unwrap().states.values().all(|state| state == "Deleted"));
    }
    assert_eq!(passed.len(), rules, "{passed:?}");
}

#[tokio::test]
async fn optional_features_that_a_provider_lacks_are_skipped_with_a_reason() {
    let checker = Checker::new(
        Pace::Synchronous,
        Fault::After("*", |asked, said| {
            asked.is("move").then(|| said.swap_status(200, 400));
            said.headers.remove("etag");
            said.json.as_object_mut().and_then(|members| members.remove("etag"));
        }),
    );
    for pattern in ["GET /skus", "POST /checkNameAvailability", "POST /polish", "GET /parts"] {
        checker.mock.on(pattern, Answer::status(404).body("<h1>Not Found</h1>"));
    }
    let checked = checker.with_type("things/parts", "proxy").run(&[]).await.assert_clean();
    for id in ["etag-put", "skus-shape", "name-check-shape", "action-result", "move-resource", "async-ends"] {
        let rule = checked.rule(id);
        assert!(rule["verdict"] == "skipped" && !rule["reasons"][0].as_str().unwrap().contains("that far"), "{rule}");
    }
    assert!(checked.rule("list-group")["reasons"][0].as_str().unwrap().starts_with("things/parts in westus: "));
}

#[tokio::test]
async fn three_lines_find_the_types_or_say_which_key_to_add() {
    let mut checker = Checker::new(Pace::Synchronous, Fault::None);
    checker.config.remove("providers.0.types").remove("providers.0.api_versions");
    let checked = checker.run(&[]).await.assert_clean();
    assert!(checked.finished.stderr.contains("types found in its operations: things, notes, things/parts"));
    assert_eq!(checked.rule("tags-patch")["verdict"], "pass");
    assert!(checked.rule("move-resource")["reasons"][0].as_str().unwrap().contains("movable = true"));

    checker.mock.on("GET /operations", Answer::status(404));
    let checked = checker.run(&[]).await;
    assert_eq!((checked.finished.code, checked.broken()), (Some(0), vec!["operations-listed"]));
    assert_eq!(checked.rule("notice-states")["verdict"], "pass");
    assert!(checked.rule("put-create")["reasons"][0].as_str().unwrap().contains("add types"));
}

#[tokio::test]
async fn each_distinct_endpoint_is_called_as_the_front_door_would() {
    for is_first_party in [false, true] {
        let (mut checker, east) = (Checker::new(Pace::Synchronous, Fault::None), Mock::http());
        Things::serve(&east, Pace::Synchronous, Fault::None);
        std::fs::write(checker.folder.path().join("token"), "the-gateways-token").unwrap();
        checker.config.set("server.public_url", "https://front.example.test").set("store.url", "sqlite:store.db");
        checker
            .config
            .set("providers.0.first_party", is_first_party)
            .set("providers.0.credentials.token_file", "token");
        for location in ["East US", "East US 2"] {
            checker.config.push("providers.0.endpoints", json!({ "location": location, "url": east.url() }));
        }
        let checked = checker.run(&[]).await.assert_clean();
        assert!(!checked.finished.stderr.contains("eastus2") && !checker.folder.path().join("store.db").exists());

        for (mock, location) in [(&checker.mock, "West US"), (&east, "East US")] {
            let put = &mock.matching("PUT")[0];
            assert_eq!(
                (put.json()["location"].as_str(), put.query.as_str()),
                (Some(location), "api-version=2025-05-05")
            );
            assert_eq!(put.header("referer"), format!("https://front.example.test{}?{}", put.path, put.query));
            assert_eq!(put.header("authorization"), "Bearer the-gateways-token");
            assert!(put.has("x-ms-correlation-request-id") && put.has("x-ms-client-ip-address"));
            for header in ["x-ms-client-object-id", "x-ms-home-tenant-id", "x-ms-arm-resource-system-data"] {
                assert_eq!(put.has(header), is_first_party, "{header}");
            }
            let notice = mock.notices().into_iter().find(|notice| put.path.starts_with(&notice.path)).unwrap();
            assert_eq!(notice.json()["state"], "Registered");
        }
    }
}

#[tokio::test]
async fn a_throttled_call_is_sent_again() {
    let checker = Checker::new(Pace::Synchronous, Fault::None);
    checker.mock.once("GET /operations", Answer::error(429, "Later"));
    assert_eq!(checker.run(&[]).await.rule("operations-shape")["verdict"], "pass");
}

#[tokio::test]
async fn a_provider_that_takes_no_notices_is_sent_none() {
    let mut checker = Checker::new(Pace::Synchronous, Fault::None);
    checker.config.set("providers.0.notify_subscriptions", false);
    let checked = checker.run(&[]).await.assert_clean();
    assert!(checked.rule("state-warned")["reasons"][0].as_str().unwrap().contains("notify_subscriptions"));
    assert!(checker.mock.notices().is_empty() && checker.held().is_empty());
}

#[tokio::test]
async fn a_failure_shows_the_exchange_as_inert_text_without_credentials() {
    let mut checker = Checker::new(Pace::Synchronous, Fault::None);
    std::fs::write(checker.folder.path().join("token"), "the-gateways-token").unwrap();
    checker.config.set("providers.0.credentials.token_file", "token");
    checker.config.set("providers.0.types.0.sample", r#"{ "properties": { "adminPassword": "hunter2" } }"#);
    checker.mock.script(|seen| {
        let page = [b"\x1b[2J\0\xff\xef\xbf\xbf]]><a b=\"&\r\n", seen.header("authorization").as_bytes()].concat();
        (seen.method == "PUT" && seen.path.contains("/things/")).then(|| Answer::status(500).body(page))
    });
    let checked = checker.run(&[]).await;
    let (text, junit) = (&checked.finished.stdout, checker.file("report.xml"));
    assert_eq!(checked.finished.code, Some(1));
    for part in
        ["FAIL put-create", "wanted    A PUT creates", "request   PUT http://127.0.0.1:", "response  500", r"\u{1b}[2J"]
    {
        assert!(text.contains(part), "{part} in {text}");
    }
    for output in [text, &checked.finished.stderr, &junit, &checker.file("report.json")] {
        assert!(!output.contains("the-gateways-token") && !output.contains("hunter2"));
        assert!(!output.contains(|letter: char| (letter.is_control() && letter != '\n') || letter == '\u{ffff}'));
    }

    let (mut reader, mut elements) = (quick_xml::Reader::from_str(&junit), Vec::new());
    loop {
        match reader.read_event().unwrap() {
            Event::Start(element) | Event::Empty(element) => elements.push(format!("{:?}", element.name())),
            Event::Eof => break,
            _ => {}
        }
    }
    let count = |name: &str| elements.iter().filter(|element| element.contains(name)).count();
    assert_eq!(count("testcase"), checked.rules().len());
    assert_eq!(count("failure"), checked.with_verdict(&["fail"]).len());
    assert_eq!(count("skipped"), checked.with_verdict(&["skipped"]).len());
}

#[tokio::test]
async fn a_dead_or_hung_endpoint_fails_soon_and_the_others_are_still_checked() {
    let (mut checker, dead, hung) = (Checker::new(Pace::Synchronous, Fault::None), Mock::http(), Mock::http());
    dead.stop().await;
    hung.script(|_| Some(Answer::status(200).hang()));
    checker.config.set("limits.provider_timeout", "3s");
    checker.config.push("providers.0.endpoints", json!({ "location": "dead", "url": dead.url() }));
    checker.config.push("providers.0.endpoints", json!({ "location": "hung", "url": hung.url() }));
    let checked = checker.run(&[]).await;
    assert_eq!((checked.finished.code, checked.broken()), (Some(1), vec!["reply-arrives"]));
    for part in [" in dead: cannot connect", " in hung: no complete reply within 3s", "pass    etag-put"] {
        assert!(checked.finished.stdout.contains(part), "{}", checked.finished.stdout);
    }
    assert_eq!((hung.notices().len(), &checked.report["leftovers"]), (1, &json!([])));
}

#[tokio::test]
async fn an_endless_list_fails_and_a_link_to_another_host_is_not_followed_there() {
    let (checker, elsewhere) = (Checker::new(Pace::Synchronous, Fault::None), Mock::http());
    let (url, mut page) = (elsewhere.url(), 0);
    checker.mock.script(move |seen| {
        page += 1;
        let body = json!({ "value": [], "nextLink": format!("{url}{}?page={page}", seen.path) });
        seen.path.ends_with("/operations").then(|| Answer::ok(body))
    });
    let checked = checker.run(&[]).await;
    assert!(checked.rule("paging-ends")["findings"][0]["problem"].as_str().unwrap().contains("still a nextLink"));
    assert_eq!(checked.rule("link-origin")["verdict"], "fail");
    assert!(elsewhere.requests().is_empty());
}

#[tokio::test]
async fn what_cannot_be_deleted_is_named() {
    let mut checker = Checker::new(
        Pace::Synchronous,
        Fault::Before(|things, asked| {
            (asked.is("DELETE item") && things.resources.contains_key(&asked.key())).then(|| Said::error(500))
        }),
    );
    checker.config.set("providers.0.notify_subscriptions", false);
    let checked = checker.run(&[]).await;
    let named = checked.finished.stdout.lines().filter_map(|line| line.strip_prefix("not deleted in westus: "));
    let named: BTreeSet<_> = named.map(str::to_lowercase).collect();
    assert!(!named.is_empty() && named == checker.held().into_iter().collect(), "{}", checked.finished.stdout);
}

#[tokio::test]
async fn an_interrupted_run_deletes_what_it_created() {
    // A child inherits a signal that is ignored, as under `nohup`, but not one that is caught.
    let _caught = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::hangup()).unwrap();
    for signal in ["INT", "TERM", "HUP"] {
        let (mut checker, hold) = (Checker::new(Pace::Synchronous, Fault::None), Hold::default());
        checker.config.set("providers.0.notify_subscriptions", false);
        checker.mock.once("PATCH", Answer::error(409, "Busy").held(&hold));
        let mut process = Process::spawn(&mut checker.command(&[]));
        checker.mock.received("PATCH").await;
        assert!(!checker.held().is_empty());
        process.signal(signal);
        eventually("it says so", async || process.stderr().contains("interrupted")).await;
        if signal == "HUP" {
            process.signal(signal);
        }
        hold.release();
        let checked = checker.read(process.finish().await);
        assert_eq!((checked.finished.code, &checked.report["interrupted"]), (Some(1), &json!(true)));
        assert_eq!(checker.held(), [""; 0]);
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_run_under_nohup_outlasts_a_hangup() {
    let (checker, hold) = (Checker::new(Pace::Synchronous, Fault::None), Hold::default());
    let mut delay = Some(Answer::error(429, "Later").header("x-ms-request-id", "0").held(&hold));
    checker.mock.script(move |seen| {
        let answer = delay.take_if(|_| seen.path.ends_with("/operations"))?;
        let answer = answer.header("date", "Tue, 15 Nov 1994 08:12:31 GMT");
        Some(answer.header("x-ms-client-request-id", seen.header("x-ms-client-request-id")))
    });
    let (plain, mut nohup) = (checker.command(&[]), std::process::Command::new("nohup"));
    nohup.arg(plain.get_program()).args(plain.get_args()).current_dir(checker.folder.path());
    let mut process = Process::spawn(&mut nohup);
    checker.mock.received("GET /operations").await;
    process.signal("HUP");
    hold.release();
    checker.read(process.finish().await).assert_clean();
}

#[tokio::test]
async fn what_was_stored_in_spite_of_a_refusal_is_deleted() {
    let mut checker = Checker::new(Pace::Synchronous, Fault::After("PUT item", |_, said| said.swap_status(201, 400)));
    checker.config.set("providers.0.notify_subscriptions", false);
    let checked = checker.run(&[]).await;
    assert_eq!((checked.broken(), &checked.report["leftovers"]), (vec!["put-create"], &json!([])));
    assert_eq!(checker.held(), [""; 0]);
}

#[tokio::test]
async fn a_call_that_tidies_up_is_sent_again_if_it_gets_no_reply() {
    let mut checker = Checker::new(Pace::Synchronous, Fault::None);
    checker.config.set("providers.0.notify_subscriptions", false);
    let mut losses = 0..2;
    checker.mock.script(move |seen| {
        let is_lost = seen.method == "DELETE" && seen.path.contains("/conform-other/") && losses.next().is_some();
        is_lost.then(|| Answer::status(500).disconnect())
    });
    checker.run(&[]).await.assert_clean();
    assert_eq!(checker.held(), [""; 0]);
}

#[tokio::test]
async fn no_call_depends_on_a_connection_staying_open() {
    let checker = Checker::new(Pace::Synchronous, Fault::None);
    checker.run(&[]).await.assert_clean();
    let calls = [checker.mock.requests(), checker.mock.notices()].concat();
    assert_eq!(calls.iter().map(|seen| seen.connection).collect::<BTreeSet<_>>().len(), calls.len());
}

#[tokio::test]
async fn a_provider_with_naming_rules_passes_once_it_is_given_its_names() {
    fn insist(asked: &Asked, allows: fn(&str) -> bool) -> Option<Said> {
        (asked.is("PUT item") && !allows(asked.path.rsplit('/').next()?)).then(|| Said::error(400))
    }
    let short = Fault::Before(|_, asked| insist(asked, |name| name.len() <= 8 && name == name.to_lowercase()));
    Checker::new(Pace::Synchronous, short).run(&[]).await.assert_clean();

    let prefixed = Fault::Before(|_, asked| insist(asked, |name| name.starts_with("db-")));
    let mut checker = Checker::new(Pace::Synchronous, prefixed);
    let checked = checker.run(&[]).await;
    assert!(checked.rule("put-create")["findings"][0]["problem"].as_str().unwrap().contains("sample_name"));
    checker.config.set("providers.0.types.0.sample_name", "db-*");
    assert_eq!(checker.run(&[]).await.assert_clean().rule("paging-complete")["verdict"], "pass");
}

#[tokio::test]
async fn a_singleton_passes_and_what_it_cannot_show_is_skipped_with_a_reason() {
    let only_default = Fault::Before(|_, asked| {
        let is_other = !asked.is("GET item") && asked.is("item") && !asked.path.ends_with("/default");
        is_other.then(|| Said::error(400))
    });
    for pace in [Pace::Synchronous, Pace::ByLocation] {
        let mut checker = Checker::new(pace, only_default).with_type("things/parts", "proxy");
        checker.config.set("providers.0.types.0.sample_name", "default");
        checker.config.set("providers.0.types.1.sample_name", "default");
        let checked = checker.run(&[]).await.assert_clean();
        for id in ["get-absent", "delete-absent", "action-absent", "skus-absent", "move-absent", "etag-put"] {
            assert_eq!(checked.rule(id)["verdict"], "pass", "{id}");
        }
        for id in ["paging-complete", "name-check-taken"] {
            let rule = checked.rule(id);
            assert!(rule["verdict"] == "skipped" && rule["reasons"][0].as_str().unwrap().contains("name is fixed"));
        }
        assert_eq!(checker.held(), [""; 0]);
    }
}

#[tokio::test]
async fn an_action_may_redirect_and_is_not_followed() {
    let redirect = Fault::After("action", |asked, said| {
        said.swap_status(200, 307);
        said.headers.insert("location", format!("http://{}/download", asked.headers["host"]));
    });
    let checker = Checker::new(Pace::Synchronous, redirect);
    assert_eq!(checker.run(&[]).await.assert_clean().rule("action-result")["verdict"], "pass");
    assert!(checker.mock.matching("* /download").is_empty());
}

#[tokio::test]
async fn a_refused_notice_gets_the_advice_that_fits_its_status() {
    for (status, advice) in [(401, "credentials"), (403, "credentials"), (404, "notify_subscriptions")] {
        let checker = Checker::new(Pace::Synchronous, Fault::None);
        checker.mock.on("NOTICE", Answer::error(status, "Refused"));
        let checked = checker.run(&[]).await;
        let problem = checked.rule("notice-registered")["findings"][0]["problem"].as_str().unwrap();
        assert!(problem.contains(advice), "{problem}");
    }
}

#[tokio::test]
async fn variables_need_values_only_where_the_file_is_used() {
    let (mut checker, unset) = (Checker::new(Pace::Synchronous, Fault::None), "${ARMGATE_TEST_UNSET}");
    for key in ["store.url", "admin.token", "server.listen", "tracing.otlp_url"] {
        checker.config.set(key, unset);
    }
    checker.run(&[]).await.assert_clean();
    let faults = [("server.public_url", unset, "ARMGATE_TEST_UNSET is not set"), ("limit.typo", "1", "unknown key")];
    for (key, value, cause) in faults {
        checker.config.set(key, value);
        let finished = run(&mut checker.command(&[])).await;
        assert!(finished.code == Some(1) && finished.stderr.contains(cause), "{finished:?}");
        checker.config.remove(key);
    }
}

#[tokio::test]
async fn bad_input_is_refused_before_any_call() {
    for (key, value, flags, cause) in [
        ("types.0.sample", json!("{ nope"), &[][..], "the sample is not JSON"),
        ("types.0.sample", json!([1]), &[], "the sample is not an object"),
        ("types.0.sample", json!({ "location": "Mars" }), &[], "has no endpoint"),
        ("types.0.sample_name", json!("a/b"), &[], "the sample_name 'a/b' is not valid"),
        ("types.0.sample_name", json!(".."), &[], "the sample_name '..' is not valid"),
        ("types.0.sample_name", json!("a*b"), &[], "the sample_name 'a*b' is not valid"),
        ("first_party", json!(true), &["--api-version", "2001-01-01"], "it declares: 2026-01-01-preview, 2025-05-05"),
    ] {
        let mut checker = Checker::new(Pace::Synchronous, Fault::None);
        checker.config.set(&format!("providers.0.{key}"), value);
        let finished = run(&mut checker.command(flags)).await;
        assert!(finished.code == Some(1) && finished.stderr.contains(cause), "{finished:?}");
        assert!(checker.mock.notices().is_empty());
    }
    let checker = Checker::new(Pace::Synchronous, Fault::None);
    std::fs::create_dir(checker.folder.path().join("report.xml")).unwrap();
    assert!(run(&mut checker.command(&[])).await.stderr.contains("cannot write report.xml"));
    let mut command =
        armgate(checker.folder.path(), &["conform", "--config", "armgate.toml", "--provider", "Acme.Other"]);
    assert!(run(&mut command).await.stderr.contains("has no provider 'Acme.Other'; it declares: Acme.Things"));
    assert!(checker.mock.notices().is_empty());
}
