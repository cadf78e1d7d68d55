//! Certificates that renew, and those that `openssl` makes by default.

use crate::support::*;

#[tokio::test]
async fn a_renewed_pair_is_served_without_a_reload_and_half_of_one_is_not() {
    let (gate, renewed) = (Gate::start().await, Pki::generate("Next CA"));
    gate.setup.write("server.pem", &renewed.cert);
    let has_looked = async || {
        gate.get(GROUP).await.assert_status(200).status == 200 && gate.process.stderr().contains("cannot renew")
    };
    eventually("the mismatch is logged", has_looked).await;
    gate.setup.write("server.key", &renewed.key);
    let client = Client::https(gate.address, &renewed.ca);
    eventually("the new pair is served", async || client.try_connected().await.is_ok()).await;
}

#[tokio::test]
async fn a_renewed_client_certificate_is_shown_to_the_provider() {
    let (renewed, mut setup) = (Pki::generate("Next CA"), Setup::new());
    let provider = Mock::with_tls(PKI.acceptor_of_clients(&renewed));
    setup.write("gateway.pem", [PKI.cert.as_str(), &PKI.key].concat());
    setup.config.set("providers.1.endpoints.0.url", provider.url()).set("providers.1.ca_file", "ca.pem");
    setup.config.set("providers.1.credentials", json!({ "cert": "gateway.pem", "key": "gateway.pem" }));
    setup.config.set("limits.breaker_failures", 100_000);
    let gate = setup.start().await;
    gate.get(gadget("g")).await.assert_status(502);
    gate.setup.write("gateway.pem", [renewed.cert, renewed.key].concat());
    eventually("the provider admits it", async || gate.get(gadget("g")).await.status == 404).await;
    assert_eq!(gate.get("/metadata/authentication").await.json()["clientCertificates"].as_array().unwrap().len(), 2);
}

#[tokio::test]
async fn a_self_signed_certificate_is_its_own_ca_while_its_name_and_dates_hold() {
    for (name, last_year, is_listed, status) in [
        ("127.0.0.1", 4000, true, 404),
        ("127.0.0.1", 4000, false, 502),
        ("elsewhere.test", 4000, true, 502),
        ("127.0.0.1", 2000, true, 502),
    ] {
        let self_signed = || {
            let (key, mut params) =
                (rcgen::KeyPair::generate().unwrap(), rcgen::CertificateParams::new([name.to_owned()]).unwrap());
            params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
            params.not_after = rcgen::date_time_ymd(last_year, 1, 1);
            let cert = params.self_signed(&key).unwrap().pem();
            Pki { ca: cert.clone(), cert, key: key.serialize_pem() }
        };
        let (own, mut setup) = (self_signed(), Setup::new());
        let provider = Mock::https(&own);
        setup.write("own.pem", if is_listed { own.ca } else { self_signed().ca });
        let url = provider.url().replace("localhost", "127.0.0.1");
        setup.config.set("providers.1.endpoints.0.url", url).set("providers.1.ca_file", "own.pem");
        setup.start().await.get(gadget("g")).await.assert_status(status);
    }
}
