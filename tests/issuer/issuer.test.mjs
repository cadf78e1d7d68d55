// A client gets an ES384 token that has a `sub` but no `oid` or `tid`, and calls the gateway with it.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { generateKeyPairSync, randomUUID } from "node:crypto";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { createInterface } from "node:readline";
import { test } from "node:test";

import Provider from "oidc-provider";

const AUDIENCE = "https://management.example.com/";
const [tenant, subscription] = [randomUUID(), randomUUID()];

async function startIssuer(context) {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  context.after(() => server.close().closeAllConnections());
  const url = `http://127.0.0.1:${server.address().port}`;
  const client = (id) => ({
    client_id: id,
    client_secret: "secret",
    grant_types: ["client_credentials"],
    response_types: [],
    redirect_uris: [],
    id_token_signed_response_alg: "ES384",
  });
  const resourceServer = { scope: "", audience: AUDIENCE, accessTokenFormat: "jwt", jwt: { sign: { alg: "ES384" } } };
  const provider = new Provider(url, {
    clients: ["Deployer", "deployer"].map(client),
    jwks: { keys: [generateKeyPairSync("ec", { namedCurve: "P-384" }).privateKey.export({ format: "jwk" })] },
    enabledJWA: { idTokenSigningAlgValues: ["ES384"] },
    features: {
      clientCredentials: { enabled: true },
      resourceIndicators: { defaultResource: () => AUDIENCE, getResourceServerInfo: () => resourceServer },
    },
  });
  server.on("request", provider.callback());
  return url;
}

async function startGateway(context, issuer) {
  const folder = mkdtempSync(`${tmpdir()}/armgate-`);
  const config = `
    server = { listen = "127.0.0.1:0", plain_http = true }
    admin.listen = "127.0.0.1:0"
    log.format = "json"
    subscriptions = [{ id = "${subscription}", tenant = "${tenant}" }]
    role_assignments = [{ principal = "Deployer", role = "Owner", scope = "/" }]
    [auth]
    audiences = ["${AUDIENCE}"]
    issuers = [{ issuer = "${issuer}", tenant = "${tenant}", discovery_url = "${issuer}/.well-known/openid-configuration" }]`;
  writeFileSync(`${folder}/armgate.toml`, config);
  const gateway = spawn(process.env.ARMGATE, ["serve", "--config", `${folder}/armgate.toml`], {
    stdio: ["ignore", "ignore", "pipe"],
  });
  context.after(async () => {
    if (gateway.kill()) await once(gateway, "exit");
    rmSync(folder, { recursive: true });
  });
  for await (const line of createInterface(gateway.stderr)) {
    const address = line.match(/"address":"([^"]+)"/);
    if (address) return `http://${address[1]}`;
    console.error(line);
  }
  assert.fail("the gateway did not start");
}

test("a role is held by the subject that it names, and by no other", async (context) => {
  const issuer = await startIssuer(context);
  const gateway = await startGateway(context, issuer);
  for (const [client, status] of [["Deployer", 201], ["deployer", 403]]) {
    const issued = await fetch(`${issuer}/token`, {
      method: "POST",
      headers: { authorization: `Basic ${btoa(`${client}:secret`)}` },
      body: new URLSearchParams({ grant_type: "client_credentials" }),
    });
    assert.equal(issued.status, 200, await issued.clone().text());
    const reply = await fetch(`${gateway}/subscriptions/${subscription}/resourceGroups/g?api-version=2022-09-01`, {
      method: "PUT",
      headers: { authorization: `Bearer ${(await issued.json()).access_token}` },
      body: JSON.stringify({ location: "westus" }),
    });
    assert.equal(reply.status, status, await reply.text());
  }
});
