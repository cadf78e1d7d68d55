//! What a TLS connection costs once it has served a call and fallen idle.

use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};

use crate::Fallible;
use crate::report::{Goal, Scorecard};
use crate::rig::Rig;
use crate::rig::client::{Link, Protocol};
use crate::rig::gateway::Gateway;
use crate::rig::process::require_files;

const AT_ONCE: usize = 16;
const SPARE_FILES: usize = 500;
const REST: Duration = Duration::from_secs(2);

pub async fn run(rig: &Rig, count: usize, card: &mut Scorecard) -> Fallible {
    require_files(count + SPARE_FILES)?;
    let settings = format!("limits = {{ max_connections = {}, idle_timeout = '1h' }}", count + 4 * AT_ONCE);
    for (name, protocol) in [("HTTP/1.1", Protocol::Http1), ("h2", Protocol::Http2)] {
        let gateway = &Gateway::start(rig, &settings).await?;
        tokio::time::sleep(REST).await;
        let before = gateway.process.memory()?;
        let open = async |serial| read(gateway, gateway.target.connect(protocol).await?, serial).await;
        let links: Vec<_> = stream::iter(0..count).map(open).buffer_unordered(AT_ONCE).try_collect().await?;
        tokio::time::sleep(REST).await;
        let each = (gateway.process.memory()? - before) / count as f64;

        // A connection that the gateway had dropped would have cost it nothing.
        let again = stream::iter(links).enumerate().map(|(serial, link)| read(gateway, link, serial));
        again.buffer_unordered(AT_ONCE).try_for_each(async |_| Ok(())).await?;
        card.judge(format!("idle: KB for each of {count} {name} connections"), each / 1000.0, Goal::Under(40.0));
    }
    Ok(())
}

async fn read(gateway: &Gateway, mut link: Link, serial: usize) -> Fallible<Link> {
    let call = gateway.estate.read(serial);
    call.consume(link.send(&gateway.target, &call).await?).await?;
    Ok(link)
}
