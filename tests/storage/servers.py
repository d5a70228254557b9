"""Object storage on loopback. Import the fixtures `s3_server` and `s3` together to use them."""

import contextlib
import json
import sys
import threading
import uuid
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit

import boto3
import pytest

from tests.storage.processes import Processes, free_port, listening, wait_for

KEY, SECRET = "dummy-key-4711", "dummy-secret-0815"


@dataclass(frozen=True)
class Bucket:
    endpoint: str
    name: str

    def url(self, store="field.zarr"):
        return f"s3://{self.name}/{store}"

    @property
    def options(self):
        """As `storage_options`."""
        return {"key": KEY, "secret": SECRET, "endpoint_url": self.endpoint}

    @property
    def flags(self):
        """The same for the command line."""
        return [f"--storage-option={key}={value}" for key, value in self.options.items()]

    @property
    def environment(self):
        """The same as environment variables."""
        return {
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_ENDPOINT_URL": self.endpoint,
            "AWS_EC2_METADATA_DISABLED": "true",
        }

    def client(self):
        keys = {"aws_access_key_id": KEY, "aws_secret_access_key": SECRET}
        return boto3.client("s3", "us-east-1", endpoint_url=self.endpoint, **keys)

    def deny_deletes(self, pattern="*"):
        """DeleteObjects still answers 200, and names the keys that it kept only in its body."""
        rule = {"Effect": "Deny", "Principal": "*", "Action": "s3:DeleteObject"}
        rule["Resource"] = f"arn:aws:s3:::{self.name}/{pattern}"
        policy = {"Version": "2012-10-17", "Statement": [rule]}
        self.client().put_bucket_policy(Bucket=self.name, Policy=json.dumps(policy))

    def contents(self, store="field.zarr"):
        """Every object of a store, by key, read without dfield."""
        client = self.client()
        found = client.list_objects_v2(Bucket=self.name, Prefix=f"{store}/").get("Contents", [])
        bodies = {o["Key"]: client.get_object(Bucket=self.name, Key=o["Key"]) for o in found}
        return {key.removeprefix(f"{store}/"): got["Body"].read() for key, got in bodies.items()}


@pytest.fixture(scope="session")
def s3_server(tmp_path_factory):
    """The endpoint of moto's server."""
    port = free_port()
    with Processes(tmp_path_factory.mktemp("s3")) as processes:
        server = processes.start(sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port)
        wait_for(lambda: listening(port), server)
        yield f"http://127.0.0.1:{port}"


@pytest.fixture
def s3(s3_server, monkeypatch):
    """A new, empty bucket."""
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    bucket = Bucket(s3_server, f"bucket-{uuid.uuid4().hex}")
    bucket.client().create_bucket(Bucket=bucket.name)
    return bucket


class _Handler(BaseHTTPRequestHandler):
    def reply(self, status, body=b""):
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


class DenyingS3(_Handler):
    """Refuses everything, and quotes the access key as some servers do."""

    def do_GET(self):
        text = f"<Error><Code>AccessDenied</Code><Message>Access denied to {KEY}</Message></Error>"
        self.reply(403, text.encode())

    do_HEAD = do_PUT = do_GET


class TinyGCS(_Handler):
    """As much of Google's JSON API as gcsfs needs for a run, for one bucket."""

    def _request(self):
        url = urlsplit(self.path)
        return unquote(url.path.partition("/o/")[2]), dict(parse_qsl(url.query))

    def _item(self, name):
        return {"kind": "storage#object", "name": name, "size": len(self.server.objects[name])}

    def _json(self, document):
        self.reply(200, json.dumps(document).encode())

    def do_GET(self):
        name, query = self._request()
        if not name:
            self._list(query.get("prefix", ""), query.get("delimiter"))
        elif name not in self.server.objects:
            self.reply(404)
        elif query.get("alt") == "media":
            self.reply(200, self.server.objects[name])
        else:
            self._json(self._item(name))

    def _list(self, prefix, delimiter):
        rests = [n.removeprefix(prefix) for n in list(self.server.objects) if n.startswith(prefix)]
        deeper = {rest for rest in rests if delimiter and delimiter in rest}
        items = [self._item(prefix + rest) for rest in rests if rest not in deeper]
        prefixes = sorted({prefix + rest.partition("/")[0] + "/" for rest in deeper})
        self._json({"kind": "storage#objects", "items": items, "prefixes": prefixes})

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        _, head, data = body.removesuffix(b"\n--==0==--").split(b"\n\n", 2)
        name = json.loads(head.partition(b"\n")[0])["name"]
        if "ifGenerationMatch" in self._request()[1] and name in self.server.objects:
            self.reply(412)
        elif status := self.refusal(name):
            self.reply(status, json.dumps({"error": {"code": status, "message": "No."}}).encode())
        else:
            self.server.objects[name] = data
            self._json(self._item(name))

    def refusal(self, name):
        """The status with which to refuse a write, if any."""

    def do_DELETE(self):
        self.reply(404 if self.server.objects.pop(self._request()[0], None) is None else 204)


@contextlib.contextmanager
def serving(handler):
    """The endpoint of a server with this handler, and the objects that it holds."""
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.objects = {}
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", server.objects
        finally:
            server.shutdown()
