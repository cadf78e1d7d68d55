"""The inspector's page, in headless Chromium. With SCREENSHOTS=folder, the tests leave pictures there."""

import os
import re
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest
import requests
from playwright.sync_api import expect, sync_playwright

from harness import PATIENCE_SECONDS, SUBSCRIPTION, VERSION, Gateway, Group

MARKUP = "<img src=x onerror=alert(1)>"
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]

expect.set_options(timeout=PATIENCE_SECONDS * 250)


@pytest.fixture(scope="module")
def browser():
    program = os.environ.get("CHROMIUM") or shutil.which("chromium")
    assert program, "install chromium, or name it in CHROMIUM"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET)


@pytest.fixture
def fresh(tmp_path):
    with Gateway.start(tmp_path) as started:
        yield started


@contextmanager
def inspector(browser, gateway, **options):
    """Fails if the page raises, breaks its policy, opens a dialog or asks another origin for anything."""
    page, faults = browser.new_page(**{"viewport": {"width": 1440, "height": 900}} | options), []
    page.on("pageerror", faults.append)
    page.on("dialog", faults.append)
    page.on("console", lambda line: "Failed to load resource" in line.text or faults.append(line.text))
    page.on("request", lambda request: request.url.startswith(gateway.admin) or faults.append(request.url))
    page.goto(gateway.admin)
    yield page
    page.close()
    assert faults == []


def photograph(page, name):
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=Path(folder) / f"{name}.png")


def call_as(gateway, principal, method, path, **options):
    token = gateway.shell(f'"$ARMGATE" token --principal {principal}').strip()
    headers = {"Authorization": f"Bearer {token}"} | options.pop("headers", {})
    url = f"{gateway.endpoint}{path}?api-version={VERSION}"
    return requests.request(method, url, headers=headers, verify=gateway.ca, timeout=PATIENCE_SECONDS, **options)


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_requests_appear_live_and_open_to_show_what_was_done(browser, fresh, scheme):
    group = Group("demo")
    with inspector(browser, fresh, color_scheme=scheme) as page:
        fresh.create(group.id)
        for name, region in {"first": "eastus", "second": "westus", "third": "westeurope"}.items():
            fresh.create(group.resource(name), region, properties={"size": 1})
        fresh.call("GET", f"{group.id}/providers/Contoso.Widgets/widgets")
        fresh.call("GET", group.resource("missing"))
        call_as(fresh, "reader", "DELETE", group.resource("first"))
        call_as(fresh, "reader", "GET", group.resource("first"), headers={"x-ms-client-object-id": "forged"})

        detail = page.locator("#detail")
        page.get_by_role("button", name=re.compile("403 DELETE")).click()
        expect(detail).to_contain_text("Denied: the role Reader at / does not grant the action.")
        page.get_by_role("button", name=re.compile("3 calls")).click()
        expect(detail.locator("summary")).to_have_count(3)
        detail.locator("summary", has_text="westeurope").click()
        expect(detail.locator("details[open]")).to_contain_text('"name": "third"')
        photograph(page, f"list-{scheme}")

        page.get_by_role("button", name=re.compile("200 GET .*first")).click()
        for fact in [
            "reader (application)",
            "Allowed by the role Reader",
            "reads left for this caller",
            "The index has",
            "in eastus",
        ]:
            expect(detail).to_contain_text(fact)
        expect(detail.locator("del")).to_have_text(["keep-alive", "(hidden)", "forged"])
        expect(detail.locator("tr", has_text="referer").locator("ins")).to_contain_text(fresh.endpoint)
        photograph(page, f"requests-{scheme}")
        background = page.evaluate("getComputedStyle(document.body).backgroundColor")
        assert (int(re.findall(r"\d+", background)[0]) < 128) == (scheme == "dark")

        page.get_by_role("link", name="Providers").click()
        card = page.locator(".card", has_text="eastus")
        for fact in ["answering", "Requests: 2", "peak"]:
            expect(card).to_contain_text(fact)
        photograph(page, f"providers-{scheme}")

        page.get_by_role("link", name="Resources").click()
        expect(page.locator(".column").last.locator("b")).to_have_text(["first", "second", "third"])
        photograph(page, f"resources-{scheme}")


def test_filters_and_keys(browser, fresh):
    group = Group("demo")
    fresh.create(group.id)
    fresh.create(group.resource("w"))
    missing = fresh.call("GET", f"{SUBSCRIPTION}/resourceGroups/missing")
    with inspector(browser, fresh) as page:
        rows = page.locator("#rows button")
        page.get_by_label("Status", exact=True).select_option("4")
        expect(rows).to_have_text([re.compile("missing")])
        page.get_by_label("Provider", exact=True).select_option("Contoso.Widgets")
        expect(page.locator("#no-rows")).to_contain_text("Nothing matches")
        page.reload()

        page.keyboard.press("/")
        page.keyboard.type(missing.headers["x-ms-correlation-request-id"])
        expect(rows).to_have_text([re.compile("missing")])
        page.get_by_role("searchbox").fill("/resourceGroups/")
        expect(rows).to_have_count(3)
        for key in ["Tab", "Tab", "Enter"]:
            page.keyboard.press(key)
        expect(page.locator("#detail")).to_contain_text("ResourceGroupNotFound")
        page.keyboard.press("ArrowDown")
        expect(page.locator("#detail h2")).to_contain_text("widgets/w")
        fresh.call("GET", group.id)
        expect(rows).to_have_count(4)
        expect(rows.nth(2)).to_be_focused()
        page.keyboard.press("4")
        expect(page.locator("#jobs")).to_contain_text("No jobs are running")


def test_arrow_keys_choose_on_a_fresh_page_and_from_the_search_box(browser, fresh):
    for name in ["older", "newer"]:
        fresh.call("GET", f"{SUBSCRIPTION}/resourceGroups/{name}")
    with inspector(browser, fresh) as page:
        rows, title = page.locator("#rows button"), page.locator("#detail h2")
        expect(rows.first).to_contain_text("newer")
        for name in ["newer", "older"]:
            page.keyboard.press("ArrowDown")
            expect(title).to_contain_text(name)

        page.keyboard.press("/")
        page.keyboard.type("newer")
        expect(rows).to_have_count(1)
        page.keyboard.press("ArrowDown")
        expect(rows).to_be_focused()
        expect(title).to_contain_text("newer")


def test_a_running_job_leads_to_its_request_and_its_calls(browser, tmp_path):
    slow = """
[[providers]]
namespace = "Slow.Things"
auto_register = true
endpoints = [{ location = "global", fake = true }]
types = [{ name = "things", kind = "tracked", fake = { asynchronous = "status", duration = "10m", retry_after = "1s" } }]
"""
    with Gateway.start(tmp_path, slow) as gateway, inspector(browser, gateway) as page:
        gateway.create(Group("demo").id)
        gateway.create(f"{Group('demo').id}/providers/Slow.Things/things/t", "global")
        page.get_by_role("link", name="Jobs").click()
        expect(page.locator("#jobs")).to_contain_text("Following a write")
        photograph(page, "jobs")
        page.locator("tr", has_text="things/t").get_by_role("link").click()
        expect(page.locator("#rows button")).to_have_count(1)
        page.locator("#rows button").click()
        expect(page.locator("#detail summary", has_text="job").nth(1)).to_contain_text("GET global")


def test_a_deployment_is_a_live_timeline_with_each_failures_cause_and_calls(browser, fresh):
    def declared(kind, name, *earlier, location="westus"):
        resource = {"type": f"Contoso.Widgets/{kind}", "apiVersion": VERSION, "name": name, "location": location}
        return resource | {"dependsOn": earlier}

    def request(*resources):
        return {
            "properties": {
                "mode": "Incremental",
                "template": {"$schema": "", "contentVersion": "1", "resources": resources},
            }
        }

    module = {
        "type": "Microsoft.Resources/deployments",
        "apiVersion": VERSION,
        "name": "network",
        "dependsOn": ["store"],
    }
    body = request(
        declared("byStatus", "store"),
        declared("widgets", "cache"),
        module | request(declared("byLocation", "gateway")),
        declared("widgets", "web", "network", location="nowhere"),
        declared("widgets", "monitor", "web"),
    )
    with inspector(browser, fresh) as page:
        page.get_by_role("link", name="Deployments").click()
        expect(page.locator("#deployments")).to_contain_text("No deployments yet")
        fresh.create(Group("demo").id)
        assert fresh.call("PUT", f"{Group('demo').id}/providers/Microsoft.Resources/deployments/main", body).ok
        expect(page.locator("#timeline h2")).to_contain_text("Running")
        photograph(page, "deployment-running")
        expect(page.locator(".operation", has_text="web")).to_contain_text("LocationNotAvailableForResourceType")
        expect(page.locator("#timeline")).to_contain_text("1 more resource never began")
        photograph(page, "deployment")
        page.get_by_role("link", name="Open").click()
        expect(page.locator("#timeline h2")).to_contain_text("network Succeeded")
        page.locator(".operation", has_text="gateway").get_by_role("link", name="Calls").click()
        page.locator("#rows button", has_text="PUT").click()
        expect(page.locator("#detail")).to_contain_text("byLocation/gateway")
        photograph(page, "deployment-calls")


def test_a_resource_in_doubt_is_shown_with_its_reason(browser, tmp_path):
    broken = """
[[providers]]
namespace = "Broken.Things"
auto_register = true
endpoints = [{ location = "global", fake = { only = "/things/", error = 500 } }]
types = [{ name = "things", kind = "tracked" }]
"""
    with Gateway.start(tmp_path, broken) as gateway, inspector(browser, gateway) as page:
        gateway.create(Group("demo").id)
        gateway.call("PUT", f"{Group('demo').id}/providers/Broken.Things/things/t", {"location": "global"})
        page.get_by_role("link", name="Jobs").click()
        expect(page.locator(".doubts")).to_contain_text("1 resource is in doubt")
        expect(page.locator(".doubts tr", has_text="things/t")).to_contain_text("answers with an error")
        photograph(page, "doubts")


def test_what_callers_and_providers_say_stays_text(browser, fresh):
    fresh.create(Group("demo").id)
    body = {"location": "westus", "properties": {"note": MARKUP}}
    call_as(fresh, "owner", "PUT", Group("demo").resource("w"), json=body, headers={"x-note": MARKUP})
    fresh.call("GET", f"{SUBSCRIPTION}/resourceGroups/{MARKUP}")
    with inspector(browser, fresh) as page:
        for row in ["<img", "widgets/w"]:
            page.locator("#rows button", has_text=row).click()
            expect(page.locator("#detail")).to_contain_text(MARKUP)
            expect(page.locator("main img")).to_have_count(0)


def test_it_asks_for_the_token_and_says_what_to_do_when_there_is_nothing_to_show(browser, tmp_path):
    token = "a-long-enough-admin-token"
    settings = f'token = "{token}"\ncapture = false'
    with Gateway.start(tmp_path, admin=settings) as gateway, inspector(browser, gateway) as page:
        page.get_by_label("Admin token").fill("wrong")
        page.keyboard.press("Enter")
        expect(page.get_by_role("alert")).to_have_text("That is not the token.")
        page.get_by_label("Admin token").fill(token)
        page.keyboard.press("Enter")
        expect(page.locator("#no-rows")).to_contain_text("capture = true")
        photograph(page, "empty")
        page.get_by_role("link", name="Resources").click()
        expect(page.get_by_text("az group create")).to_be_visible()
