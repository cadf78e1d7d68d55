"""Requests signed by the vendors' own code."""

import json
from types import SimpleNamespace
from urllib.parse import quote, urlsplit

import pytest
import requests
from azure.appconfiguration._azure_appconfiguration_requests import AppConfigRequestsCredentialsPolicy
from azure.core import PipelineClient
from azure.core.credentials import AzureKeyCredential
from azure.core.pipeline.transport import HttpRequest
from huaweicloudsdkcore.sdk_request import SdkRequest
from huaweicloudsdkcore.signer.signer import Signer

from harness import OWNER, PATIENCE_SECONDS, TENANT, VERSION, Gateway, Group

SECRET = "c2l4dGVlbi1ieXRlcy1rZXk="
KEYS = "".join(
    f'[[auth.access_keys]]\nid = "{name}"\nscheme = "{scheme}"\n'
    f'secret = "{SECRET}"\ntenant = "{TENANT}"\nprincipal = "{OWNER}"\n'
    for name, scheme in [("azure", "HMAC-SHA256"), ("huawei", "SDK-HMAC-SHA256")]
)
QUERY = [("tag", "zwölf +1"), ("api-version", VERSION), ("tag", "a/b~*"), ("empty", ""), ("n", "10"), ("n", "9")]


@pytest.fixture(scope="module")
def keyed(tmp_path_factory):
    with Gateway.start(tmp_path_factory.mktemp("keyed"), KEYS) as started:
        yield started


def send_as_azure(gateway, method, path, body="", secret=SECRET):
    policy = AppConfigRequestsCredentialsPolicy(AzureKeyCredential(secret), gateway.endpoint, "azure")
    query = "&".join(f"{name}={quote(value, safe='')}" for name, value in QUERY)
    request = HttpRequest(method, f"{gateway.endpoint}{quote(path)}?{query}", {"Content-Type": "application/json"})
    request.body = body
    with PipelineClient(gateway.endpoint, policies=[policy], connection_verify=gateway.ca) as client:
        reply = client.send_request(request)
        return reply.status_code, json.loads(reply.text() or "null")


def send_as_huawei(gateway, method, path, body="", secret=SECRET, query=QUERY, content_type="application/json"):
    headers = {"Content-Type": content_type, "X-Project-Id": "größe"}
    host = urlsplit(gateway.endpoint).netloc
    request = SdkRequest(method, "https", host, quote(path), query_params=query, header_params=headers, body=body)
    Signer(SimpleNamespace(ak="huawei", sk=secret)).sign(request)
    options = {"headers": request.header_params, "verify": gateway.ca, "timeout": PATIENCE_SECONDS}
    reply = requests.request(method, gateway.endpoint + request.uri, data=request.body, **options)
    return reply.status_code, json.loads(reply.text or "null")


@pytest.mark.parametrize("send", [send_as_azure, send_as_huawei])
def test_a_resource_with_a_non_ascii_name_is_created_read_and_deleted(keyed, send):
    group = Group(f"größe-{send.__name__}")
    widget, body = group.resource("小部件 (1)"), json.dumps({"location": "westus", "tags": {"farbe": "grün"}})
    assert send(keyed, "PUT", group.id, body)[0] == 201
    assert send(keyed, "PUT", widget, body)[0] == 201
    status, read = send(keyed, "GET", widget)
    assert (status, read["name"], read["tags"]) == (200, "小部件 (1)", {"farbe": "grün"})

    status, refusal = send(keyed, "DELETE", widget, secret="d3Jvbmc=")
    assert (status, "Invalid Signature" in refusal["error"]["message"]) == (401, True)
    assert send(keyed, "DELETE", widget)[0] == 200


def test_huawei_signs_a_list_of_numbers_in_their_own_order(keyed):
    assert send_as_huawei(keyed, "GET", "/subscriptions", query=[("api-version", VERSION), ("n", [10, 9])])[0] == 200


def test_huawei_leaves_other_content_types_unsigned_so_they_are_refused(keyed):
    status, refusal = send_as_huawei(keyed, "PUT", Group("rg").id, '{"location": "westus"}', content_type="text/json")
    assert (status, "The body is not signed" in refusal["error"]["message"]) == (401, True)
