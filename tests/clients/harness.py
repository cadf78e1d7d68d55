"""A running `armgate dev`, and the clients that are pointed at it."""

import json
import os
import shlex
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import requests
from azure.identity import ClientSecretCredential

SUBSCRIPTION_ID = "11111111-1111-1111-1111-111111111111"
SUBSCRIPTION = f"/subscriptions/{SUBSCRIPTION_ID}"
TENANT = "22222222-2222-2222-2222-222222222222"
OWNER = "33333333-3333-3333-3333-333333333333"
NOBODY = "55555555-5555-5555-5555-555555555555"
VERSION = "2024-01-01"
PATIENCE_SECONDS = 120

T = TypeVar("T")


def eventually(what: str, probe: Callable[[], T]) -> T:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (found := probe()):
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.05)
    return found


@dataclass
class Group:
    name: str

    @property
    def id(self) -> str:
        return f"{SUBSCRIPTION}/resourceGroups/{self.name}"

    def resource(self, name: str, kind: str = "widgets") -> str:
        return f"{self.id}/providers/Contoso.Widgets/{kind}/{name}"


class Gateway:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.exports = self.exports_for("owner")
        self.endpoint = self.exports["ARM_ENDPOINT"]
        self.ca = str(folder / ".armgate/ca.pem")
        self.admin = "http://" + (folder / "stderr").read_text().split("admin=")[1].split()[0]
        self.token = self.shell('"$ARMGATE" token').strip()

    @classmethod
    @contextmanager
    def start(cls, folder: Path, more_config: str = "", admin: str = "", azure: bool = False) -> Iterator["Gateway"]:
        config, errors = folder / "armgate.toml", folder / "stderr"
        usual = Path(__file__).with_name("armgate.toml").read_text()
        config.write_text(usual.replace("[admin]", f"[admin]\n{admin}") + more_config)
        with (folder / "stdout").open("w") as stdout, errors.open("w") as stderr:
            command = [os.environ["ARMGATE"], "dev", "--config", str(config), *(["--azure"] if azure else [])]
            process = subprocess.Popen(command, cwd=folder, stdout=stdout, stderr=stderr)
        try:
            eventually("armgate is ready", lambda: process.poll() is not None or "is ready" in errors.read_text())
            assert process.poll() is None, errors.read_text()
            yield cls(folder)
        finally:
            process.kill()
            process.wait()

    def shell(self, script: str) -> str:
        """Runs with the folder as its home, and nothing of the developer's Azure settings."""
        kept = {name: os.environ[name] for name in ("PATH", "ARMGATE", "PYTHONPYCACHEPREFIX") if name in os.environ}
        variables = kept | {"HOME": str(self.folder)}
        return subprocess.check_output(["bash", "-ec", script], cwd=self.folder, env=variables, text=True)

    def exports_for(self, principal: str) -> dict[str, str]:
        listing = self.shell(f'eval "$("$ARMGATE" env --principal {principal})"; env')
        return dict(line.split("=", 1) for line in listing.splitlines())

    def call(self, method: str, path: str, body: object = None) -> requests.Response:
        """As the owner, to arrange or check something without the client under test."""
        url, headers = f"{self.endpoint}{path}?api-version={VERSION}", {"Authorization": f"Bearer {self.token}"}
        return requests.request(method, url, json=body, headers=headers, verify=self.ca, timeout=PATIENCE_SECONDS)

    def create(self, path: str, location: str = "westus", **fields: object) -> str:
        reply = self.call("PUT", path, {"location": location, **fields})
        assert reply.status_code == 201, reply.text
        return path

    def has(self, path: str) -> bool:
        return {200: True, 404: False}[self.call("GET", path).status_code]

    def wait_for_log(self, status: int, path_part: str, times: int = 1) -> None:
        """Fails unless the access log comes to show that many such answers."""

        def count() -> int:
            lines = map(json.loads, (self.folder / "stdout").read_text().split("\n")[:-1])
            return sum(line["status"] == status and path_part in line.get("path", "") for line in lines)

        eventually(f"{status} is logged {times} times for {path_part}", lambda: count() >= times)

    def sdk(self, client: Callable[..., T], principal: str = "owner", secret: str = "", **options: object) -> T:
        exports = self.exports_for(principal)
        credential = ClientSecretCredential(
            exports["AZURE_TENANT_ID"],
            exports["AZURE_CLIENT_ID"],
            secret or exports["AZURE_CLIENT_SECRET"],
            authority=self.endpoint,
            disable_instance_discovery=True,
            connection_verify=self.ca,
        )
        return client(credential, base_url=self.endpoint, connection_verify=self.ca, **options)


class Az:
    """The Azure CLI in a shell that has evaluated `armgate env`."""

    def __init__(self, gateway: Gateway, principal: str = "owner") -> None:
        self.variables = gateway.exports_for(principal)
        # az would download Bicep. conda-forge's needs these to find its runtime.
        self.variables |= {name: value for name, value in os.environ.items() if name.startswith(("CONDA_", "DOTNET_"))}
        self.variables["AZURE_BICEP_USE_BINARY_FROM_PATH"] = "true"
        if principal != "owner":
            # A profile holds one login for a subscription, so each further principal gets its own.
            shared, own = Path(self.variables["AZURE_CONFIG_DIR"]), gateway.folder / f"az-{principal}"
            own.mkdir()
            (own / "versionCheck.json").write_bytes((shared / "versionCheck.json").read_bytes())
            self.variables["AZURE_CONFIG_DIR"] = str(own)
        self(f"cloud register --name armgate --endpoint-resource-manager {gateway.endpoint}")
        self("cloud set --name armgate")

    def login_command(self, secret: str = "", tenant: str = TENANT) -> str:
        client, secret = self.variables["AZURE_CLIENT_ID"], secret or self.variables["AZURE_CLIENT_SECRET"]
        return f"login --service-principal -u {client} -p {secret} --tenant {tenant}"

    def __call__(self, command: str) -> Any:
        """The JSON that a successful command prints."""
        return json.loads(self.text(command) or "null")

    def text(self, command: str) -> str:
        done = self._run(command)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def refusal(self, command: str) -> str:
        """What a failing command tells the user."""
        done = self._run(command)
        assert done.returncode != 0, done.stdout
        assert "Traceback" not in done.stderr, done.stderr
        return done.stderr

    def _run(self, command: str) -> "subprocess.CompletedProcess[str]":
        return subprocess.run(
            [os.environ["AZ"], *shlex.split(command)],
            env=self.variables,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=PATIENCE_SECONDS,
            check=False,
        )
