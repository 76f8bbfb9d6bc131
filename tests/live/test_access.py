"""An Alertmanager behind a private CA, a token, a tenant or a password."""

import ssl
import subprocess
from base64 import b64encode

import pytest

from oncewatch.job.live.alerts.outbox import Access, Outbox
from oncewatch.job.settings import load_settings
from oncewatch.rules import UsageError
from tests.support.needs import program
from tests.support.runs import eventually
from tests.support.servers import QuietHandler, listening


@pytest.fixture
def gateway(tmp_path):
    """A server with TLS that takes posts with the headers that it `wants`."""
    key, ca = tmp_path / "key.pem", tmp_path / "ca.pem"
    subject = ["-subj", "/CN=noc", "-addext", "subjectAltName=IP:127.0.0.1"]
    making = ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-keyout", key, "-out", ca]
    subprocess.run([program("openssl"), *making, *subject], check=True, capture_output=True)

    class Handler(QuietHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["content-length"]))
            is_right = all(self.headers[name] == value for name, value in server.wants.items())
            self.send_response(200 if is_right else 401)
            self.send_header("content-length", "0")
            self.end_headers()

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(ca, key)
    with listening(Handler, context) as server:
        server.wants, server.ca, server.address = {}, ca, f"127.0.0.1:{server.server_port}"
        yield server


@pytest.fixture
def sending(request):
    def sending(url, **flags):
        own = load_settings({"alertmanager": [url], **flags})
        access = Access(own.alertmanager_ca, own.alertmanager_token, own.alertmanager_header)
        outbox = Outbox(own.alertmanager[0], print, access)
        request.addfinalizer(outbox.close)
        outbox.offer("rule", "alert", dict)
        return outbox

    return sending


def test_an_unknown_ca_names_its_flag(gateway, sending):
    outbox = sending(f"https://{gateway.address}")
    assert "give --alertmanager-ca" in eventually(lambda: outbox.fault)


def test_a_token_that_is_renewed_and_a_tenant_get_in(gateway, sending, tmp_path):
    gateway.wants = {"authorization": "Bearer new", "x-scope-orgid": "noc"}
    (token := tmp_path / "token").write_text("old-secret\n")
    flags = {"alertmanager_token": token, "alertmanager_header": ["X-Scope-OrgID=noc"]}
    outbox = sending(f"https://{gateway.address}", alertmanager_ca=gateway.ca, **flags)
    fault = eventually(lambda: outbox.fault)
    assert "status 401" in fault and "old-secret" not in fault
    token.write_text("new\n")
    eventually(outbox.answers)


@pytest.mark.parametrize("password", ["hunter/2", "hunter#2?", "hunter@2"])
def test_a_password_with_any_sign_works_and_is_never_shown(gateway, sending, password):
    gateway.wants = {"authorization": f"Basic {b64encode(f'noc:{password}'.encode()).decode()}"}
    outbox = sending(f"https://noc:{password}@{gateway.address}", alertmanager_ca=gateway.ca)
    assert outbox.name == gateway.address and eventually(outbox.answers)
    with pytest.raises(UsageError) as error:
        sending(f"https://noc:{password}@host:port")
    assert "hunter" not in str(error.value)
