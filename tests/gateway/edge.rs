//! What stands in front of the gateway: balancers, browsers, and crowds.

use std::net::SocketAddr;
use std::process::Command;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};

use crate::support::*;

const PORTAL: &str = "https://portal.example.test";

async fn in_plain_http(edit: impl FnOnce(&mut Config) -> &mut Config) -> (Server, Setup) {
    let mut setup = Setup::new();
    edit(setup.config.remove("server.tls").set("server.plain_http", true));
    (setup.serve().await, setup)
}

async fn connect_from(ip: &str, to: SocketAddr) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(SocketAddr::new(ip.parse().unwrap(), 0)).unwrap();
    socket.connect(to).await.unwrap()
}

/// The status line of a read of the subscription.
async fn read_on(stream: &mut TcpStream, preface: &str) -> String {
    let token = Token::owner();
    let head = format!(
        "{preface}GET {SUBSCRIPTION}?api-version={VERSION} HTTP/1.1\r\nhost: h\r\nauthorization: Bearer {token}\r\n\r\n"
    );
    let mut reply = [0; 4096];
    let _ = stream.write_all(head.as_bytes()).await;
    let length = stream.read(&mut reply).await.unwrap_or(0);
    String::from_utf8_lossy(&reply[..length.min(12)]).into_owned()
}

#[tokio::test]
async fn probes_need_no_host_and_the_metrics_token_opens_nothing_else() {
    let gate =
        Gate::with(|config| config.set("admin.token", "a".repeat(16)).set("admin.metrics_token", "m".repeat(16))).await;
    assert!(gate.admin.raw("GET /readyz HTTP/1.0\r\n\r\n").await.contains(" 200 "));
    gate.admin.get("/healthz").header("host", "armgate").await.assert_status(200);
    let scraper = gate.admin.with_token("m".repeat(16));
    scraper.get("/metrics").await.assert_status(200);
    scraper.get("/metrics").header("host", "armgate").await.assert_status(403);
    for refused in [scraper.post("/admin/reload"), scraper.get("/admin/inspect/jobs"), gate.admin.get("/metrics")] {
        refused.await.assert_status(401);
    }
    let utf16: Vec<_> = "{}".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let put = gate.admin.call("PUT", format!("/admin{UNKNOWN_SUBSCRIPTION}")).token("a".repeat(16)).body(utf16);
    assert!(put.await.assert_status(400).error_message().contains("UTF-8"));
}

#[tokio::test]
async fn the_proxy_protocol_is_believed_from_trusted_proxies_alone() {
    let (server, _setup) =
        in_plain_http(|config| config.set("server.proxy_protocol", true).push("server.trusted_proxies", "127.0.0.2"))
            .await;
    let header = "PROXY TCP4 203.0.113.7 10.0.0.1 1 2\r\n";
    for (from, preface, is_served) in
        [("127.0.0.2", header, true), ("127.0.0.2", "", false), ("127.0.0.1", header, false), ("127.0.0.1", "", true)]
    {
        let status = read_on(&mut connect_from(from, server.address).await, preface).await;
        assert_eq!(status == "HTTP/1.1 200", is_served, "{from} {preface}");
    }
    eventually("both are logged", async || server.process.access_log().len() == 2).await;
    assert_eq!(server.process.access_log().iter().filter(|line| line["client_ip"] == "203.0.113.7").count(), 1);
}

#[tokio::test]
#[ignore = "needs HAProxy"]
async fn haproxy_finds_it_ready_and_names_its_clients() {
    let mut gate = Gate::start().await;
    gate.setup.config.set("server.proxy_protocol", true).push("server.trusted_proxies", "127.0.0.2");
    gate.restart().await;
    let (front, back, admin) =
        (SocketAddr::from(([127, 0, 0, 1], free_port())), gate.address, gate.admin.address.port());
    gate.setup.write(
        "haproxy.cfg",
        format!(
            "listen armgate\n mode tcp\n bind {front}\n timeout connect 5s\n timeout client 70s\n timeout server 70s\n \
         option httpchk GET /readyz\n option log-health-checks\n log stdout format raw local0\n \
         server one {back} source 127.0.0.2 send-proxy-v2 check port {admin} inter 100ms\n"
        ),
    );
    let haproxy = Process::spawn(
        Command::new(program("haproxy")).args(["-db", "-f"]).arg(gate.setup.folder().join("haproxy.cfg")),
    );
    eventually("the probe passes", async || (haproxy.stdout() + &haproxy.stderr()).contains("check passed")).await;
    let reply = Client::https(front, &PKI.ca).with_token(Token::owner()).get(GROUP).await.assert_status(200);
    assert_eq!(gate.logged(&reply).await["client_ip"], "127.0.0.1");
}

#[tokio::test]
async fn an_address_that_holds_every_connection_gives_some_up() {
    let (server, _setup) = in_plain_http(|config| config.set("limits.max_connections", 4)).await;
    let mut held = Vec::new();
    for (from, status) in [(1, 200), (1, 200), (1, 200), (1, 200), (1, 503), (2, 200), (2, 200), (2, 503)] {
        let mut stream = connect_from(&format!("127.0.0.{from}"), server.address).await;
        assert_eq!(read_on(&mut stream, "").await, format!("HTTP/1.1 {status}"));
        held.extend((status == 200).then_some(stream));
        eventually("the evicted have gone", async || server.metric("armgate_connections").await <= 4.0).await;
    }
    assert_eq!(read_on(&mut held[0], "").await, "");
    assert_eq!(read_on(&mut held[3], "").await, "HTTP/1.1 200");
}

#[tokio::test]
async fn one_subscription_cannot_take_all_room_for_requests() {
    let (gate, hold) = (Gate::with(|config| config.set("limits.max_in_flight", 16)).await, Hold::default());
    gate.gadgets.on("GET", Answer::normal().held(&hold));
    let _calls: Vec<_> = (0..16).map(|_| gate.get(gadget("g")).spawn()).collect();
    eventually("all are in flight", async || gate.gadgets.requests().len() == 16).await;
    gate.get(SUBSCRIPTION).await.assert_status(503);
    gate.get(SECOND_SUBSCRIPTION).await.assert_status(200);
}

#[tokio::test]
async fn listed_origins_alone_may_call_from_a_browser() {
    let gate = Gate::with(|config| config.push("server.cors_origins", format!("{PORTAL}/"))).await;
    let preflight = |path: &str, origin: &str| {
        let call = gate.call("OPTIONS", path).anonymous().header("origin", origin);
        call.header("access-control-request-method", "PUT").header("access-control-request-headers", "authorization")
    };
    let allowed = preflight(GROUP, PORTAL).await.assert_status(204);
    assert_eq!(
        (allowed.header("access-control-allow-origin"), allowed.header("access-control-allow-headers")),
        (PORTAL, "authorization")
    );
    for refused in
        [preflight(GROUP, "https://evil.example.test"), preflight(&format!("/{TENANT}/oauth2/v2.0/token"), PORTAL)]
    {
        assert!(!refused.await.assert_status(405).has("access-control-allow-origin"));
    }
    let denied = gate.get(GROUP).anonymous().header("origin", PORTAL).await.assert_status(401);
    let exposed = denied.header("access-control-expose-headers");
    assert!(
        exposed.contains("azure-asyncoperation")
            && exposed.contains("x-ms-request-id")
            && denied.header("vary") == "origin"
    );
    gate.logged(&denied).await;
    assert!(gate.process.audit_log().iter().all(|record| record["status"] != 204));
}

#[tokio::test]
async fn forwarding_headers_are_dropped_only_on_request() {
    let names = ["forwarded", "x-forwarded-host", "x_forwarded_for", "x-http-method-override", "x-method-override"];
    for drops in [false, true] {
        let gate = Gate::with(|config| config.set("server.drop_forwarded_headers", drops)).await;
        names.iter().fold(gate.get(gadget("g")), |call, name| call.header(name, "x")).await;
        assert_eq!(names.map(|name| gate.gadgets.last().has(name)), [!drops; 5]);
    }
}

#[tokio::test]
async fn split_cookies_are_joined_and_own_replies_have_the_standard_headers() {
    let gate = Gate::start().await;
    gate.h2().get(gadget("g")).header("cookie", "a=1").header("cookie", "b=2").await;
    assert_eq!(gate.gadgets.last().all("cookie"), ["a=1; b=2"]);
    let refusal = gate.delete(SUBSCRIPTION).await.assert_status(405);
    assert_eq!(
        ["allow", "cache-control", "x-content-type-options"].map(|name| refusal.header(name)),
        ["GET, HEAD", "no-cache", "nosniff"]
    );
}

#[tokio::test]
async fn a_stop_while_the_store_opens_is_a_clean_exit() {
    let (silent, mut setup) = (tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap(), Setup::new());
    setup
        .config
        .set("store.url", format!("postgres://u@{}/db", silent.local_addr().unwrap()))
        .set("store.timeout", "10m");
    let mut process = Process::spawn(&mut setup.command("serve"));
    let _held = silent.accept().await.unwrap();
    process.signal("TERM");
    assert_eq!(process.finish().await.code, Some(0));
}
