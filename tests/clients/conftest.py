"""One gateway and one login serve nearly all tests. Each test has resource groups of its own."""

from collections.abc import Iterator
from uuid import uuid4

import pytest

from harness import Az, Gateway, Group


@pytest.fixture(scope="session")
def gateway(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Gateway]:
    with Gateway.start(tmp_path_factory.mktemp("gateway")) as started:
        yield started


@pytest.fixture
def throttled(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Gateway]:
    """A gateway that answers the second of two reads in a row with 429."""
    throttle = "[throttle]\nreads = { burst = 1, per_second = 0.4 }\n"
    with Gateway.start(tmp_path_factory.mktemp("throttled"), throttle) as started:
        yield started


@pytest.fixture(scope="session")
def az(gateway: Gateway) -> Az:
    cli = Az(gateway)
    cli(cli.login_command())
    return cli


@pytest.fixture(scope="session")
def azure_gateway(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Gateway]:
    """A gateway that also has the fakes of Azure's services."""
    with Gateway.start(tmp_path_factory.mktemp("azure"), azure=True) as started:
        yield started


@pytest.fixture(scope="session")
def azure(azure_gateway: Gateway) -> Az:
    cli = Az(azure_gateway)
    cli(cli.login_command())
    return cli


@pytest.fixture
def azure_group(azure_gateway: Gateway) -> Group:
    return new_group(azure_gateway)


@pytest.fixture
def group(gateway: Gateway) -> Group:
    return new_group(gateway)


@pytest.fixture
def other_group(gateway: Gateway) -> Group:
    return new_group(gateway)


@pytest.fixture
def widget(gateway: Gateway, group: Group) -> str:
    return gateway.create(group.resource("w"), "eastus", properties={"size": 1})


@pytest.fixture
def scattered(gateway: Gateway, group: Group) -> list[str]:
    """The names, in order, of more widgets than one page holds in each of three regions."""
    placed = {f"{region}{n}": region for region in ("eastus", "westeurope", "westus") for n in range(3)}
    for name, region in placed.items():
        gateway.create(group.resource(name), region)
    return list(placed)


def new_group(gateway: Gateway) -> Group:
    group = Group(f"rg-{uuid4().hex[:8]}")
    gateway.create(group.id)
    return group
