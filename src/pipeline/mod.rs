//! The way of a request through the gateway.
//!
//! Each step takes the type that the one before it made, so none can be skipped or reordered. The gateway's own
//! calls enter through `door`.

mod activity;
mod admit;
mod authenticate;
mod authorise;
mod capture;
mod charge_caller;
mod charge_everyone;
mod cors;
mod detach;
mod dispatch;
mod door;
mod huawei_headers;
mod metadata;
mod observe;
mod open;
mod open_routes;
mod parse;
mod record;
mod step;

use std::sync::Arc;

use tower::{ServiceBuilder, service_fn};

use crate::gateway::Current;
use crate::server::Handler;
pub use door::InnerEntry;
pub use open_routes::{OpenCall, OpenHandler, OpenRoutes};
use step::step;

/// Only `dev` has an `issuer`.
pub fn stack(gateway: Current, issuer: Option<Arc<dyn OpenRoutes>>) -> impl Handler {
    ServiceBuilder::new()
        // Ids, CORS and the access log. This is also where every error becomes a response.
        .layer(observe::layer(gateway))
        // A caller who hangs up cancels no write.
        .layer(detach::layer())
        .layer(step(parse::parse))
        // Discovery and sign-in, the only routes that need no token.
        .layer(open::layer(issuer))
        .layer(step(authenticate::authenticate))
        // A caller's own bucket pays for refused calls too...
        .layer(step(charge_caller::charge_caller))
        // ...and nothing past this point runs, or reveals what exists, without rights.
        .layer(step(authorise::authorise))
        // Only now the shared bucket, so that a caller without rights cannot drain it.
        .layer(step(charge_everyone::charge_everyone))
        // Subscription state and locks.
        .layer(step(admit::admit))
        // Then policy, which needs the body.
        // Unless it is signed, the body is read last, so that only admitted callers can make the gateway hold one.
        // Its future is by far the largest, and every step above would copy it if it were not boxed.
        .service(service_fn(|request| Box::pin(dispatch::dispatch(request))))
}
