"""An error has the status, the code and the further fields that S3 gives it."""

import hashlib
import time
from types import SimpleNamespace
from xml.etree import ElementTree

import pytest

from tests.client.frontends.s3.serving import Key, read, refused
from tests.client.frontends.s3.test_access import presigned
from twinveil.frontends.s3 import gateway as gateway_module

OLD, NEW = "Sun, 06 Nov 1994 08:49:37 GMT", "Mon, 01 Jan 2300 00:00:00 GMT"
FROM = "x-amz-copy-source"
COPY, PART = {FROM: "errors/k"}, "PUT /errors/k?partNumber=3&uploadId=ID"
EMPTY_MD5, EMPTY_SHA256 = hashlib.md5().hexdigest(), hashlib.sha256().hexdigest()


@pytest.fixture(scope="module")
def upload_id(s3):
    s3.create_bucket(Bucket="errors")
    s3.put_object(**(at := {"Bucket": "errors", "Key": "k"}), Body=b"0123456789")
    upload_id = s3.create_multipart_upload(**at)["UploadId"]
    for number in (1, 2):
        s3.upload_part(**at, UploadId=upload_id, PartNumber=number)
    return upload_id


def fields_of(reply):
    fields = {x.tag: x.text or "" for x in ElementTree.fromstring(reply.body)}
    assert fields.pop("RequestId") == reply.headers["x-amz-request-id"]
    assert fields.pop("HostId") == reply.headers["x-amz-id-2"]
    assert fields.pop("Code") and fields.pop("Message") and "?" not in fields.pop("Resource")
    return fields


def argument(name, value):
    return 400, "InvalidArgument", {"ArgumentName": name, "ArgumentValue": value}


def condition(name):
    return 412, "PreconditionFailed", {"Condition": name}


def past_the_end(asked):
    return 416, "InvalidRange", {"RangeRequested": asked, "ActualObjectSize": "10"}


CASES = [
    ("GET /nowhere/k", {}, (404, "NoSuchBucket", {"BucketName": "nowhere"})),
    ("PUT /errors/j", {FROM: "nowhere/k"}, (404, "NoSuchBucket", {"BucketName": "nowhere"})),
    ("GET /errors/a%20%3C", {}, (404, "NoSuchKey", {"Key": "a <"})),
    ("PUT /errors/j", {"If-Match": "x"}, (404, "NoSuchKey", {"Key": "j"})),
    ("GET /errors/k?uploadId=x", {}, (404, "NoSuchUpload", {"UploadId": "x"})),
    ("PUT /A", {}, (400, "InvalidBucketName", {"BucketName": "A"})),
    ("DELETE /errors", {}, (409, "BucketNotEmpty", {"BucketName": "errors"})),
    ("GET /errors/100%", {}, (400, "InvalidURI", {"URI": "/errors/100%"})),
    (
        "GET /errors/" + "k" * 1025,
        {},
        (400, "KeyTooLongError", {"Size": "1025", "MaxSizeAllowed": "1024"}),
    ),
    ("GET /errors/k", {"Range": "bytes=10-"}, past_the_end("bytes=10-")),
    (PART, COPY | {f"{FROM}-range": "bytes=0-10"}, past_the_end("bytes=0-10")),
    (PART, COPY | {f"{FROM}-range": "0-1"}, argument(f"{FROM}-range", "0-1")),
    (
        "GET /errors/k?partNumber=2",
        {},
        (416, "InvalidPartNumber", {"PartNumberRequested": "2", "ActualPartCount": "1"}),
    ),
    ("GET /errors/k", {"If-Match": "x"}, condition("If-Match")),
    ("GET /errors/k", {"If-Unmodified-Since": OLD}, condition("If-Unmodified-Since")),
    ("PUT /errors/k", {"If-None-Match": "*"}, condition("If-None-Match")),
    ("DELETE /errors/k", {"If-Match": "x"}, condition("If-Match")),
    *(
        ("PUT /errors/j", COPY | {f"{FROM}-If-{name}": value}, condition(f"{FROM}-If-{name}"))
        for name, value in {
            "Match": "x",
            "None-Match": "*",
            "Unmodified-Since": OLD,
            "Modified-Since": NEW,
        }.items()
    ),
    ("GET /errors?max-keys=x", {}, argument("max-keys", "x")),
    ("GET /errors?encoding-type=x", {}, argument("encoding-type", "x")),
    ("GET /errors?list-type=2&continuation-token=x", {}, argument("continuation-token", "x")),
    ("GET /errors?versions&version-id-marker=null", {}, argument("version-id-marker", "null")),
    (
        "GET /errors?versions&key-marker=k&version-id-marker=1",
        {},
        argument("version-id-marker", "1"),
    ),
    ("GET /errors/k?versionId=1", {}, argument("versionId", "1")),
    ("PUT /errors/j", {FROM: "errors/k?versionId=1"}, argument("versionId", "1")),
    ("PUT /errors/j", {FROM: "errors"}, argument(FROM, "errors")),
    ("PUT /errors/k?partNumber=0&uploadId=ID", {}, argument("partNumber", "0")),
    ("POST /errors/k", {}, (405, "MethodNotAllowed", {"Method": "POST", "ResourceType": "OBJECT"})),
    (
        "PUT /errors/k",
        {"x-amz-tagging": "a=b"},
        (501, "NotImplemented", {"Header": "x-amz-tagging"}),
    ),
    (
        "PUT /errors/k",
        {"x-amz-storage-class": "X"},
        (400, "InvalidStorageClass", {"StorageClassRequested": "X"}),
    ),
    (
        "PUT /errors/k",
        {"x-amz-meta-a": "a" * 2048},
        (400, "MetadataTooLarge", {"Size": "2049", "MaxSizeAllowed": "2048"}),
    ),
    (
        "PUT /errors/k",
        {"Content-Length": str(2**33)},
        (400, "EntityTooLarge", {"ProposedSize": str(2**33), "MaxSizeAllowed": str(5 * 2**30)}),
    ),
    ("PUT /errors/k", {"Content-MD5": "x"}, (400, "InvalidDigest", {"Content-MD5": "x"})),
    (
        "PUT /errors/k",
        {"Content-MD5": "A" * 22 + "=="},
        (
            400,
            "BadDigest",
            {"ExpectedDigest": "A" * 22 + "==", "CalculatedDigest": "1B2M2Y8AsgTpgAmY7PhCfg=="},
        ),
    ),
]


@pytest.mark.parametrize(("line", "headers", "error"), CASES, ids=[x[2][1] for x in CASES])
def test_fields(gateway, upload_id, line, headers, error):
    reply = gateway.ask(*line.replace("=ID", f"={upload_id}").split(), b"", headers)
    assert (*reply.error, fields_of(reply)) == error


def test_a_completion_names_the_part_at_fault(gateway, upload_id):
    def complete(*numbers):
        parts = (
            f"<Part><PartNumber>{n}</PartNumber><ETag>{EMPTY_MD5}</ETag></Part>" for n in numbers
        )
        body = f"<CompleteMultipartUpload>{''.join(parts)}</CompleteMultipartUpload>"
        reply = gateway.ask("POST", f"/errors/k?uploadId={upload_id}", body.encode())
        return reply.error[1], fields_of(reply)

    upload, tag = {"UploadId": upload_id}, {"ETag": EMPTY_MD5}
    assert complete(2, 1) == ("InvalidPartOrder", upload)
    assert complete(1, 9) == ("InvalidPart", upload | tag | {"PartNumber": "9"})
    sizes = {"ProposedSize": "0", "MinSizeAllowed": "5242880"}
    assert complete(1, 2) == ("EntityTooSmall", sizes | tag | {"PartNumber": "1"})


def test_a_version_that_is_not_there_is_not_deleted(s3, upload_id):
    done = s3.delete_objects(Bucket="errors", Delete={"Objects": [{"Key": "k", "VersionId": "1"}]})
    assert [x["Code"] for x in done["Errors"]] == ["NoSuchVersion"]
    assert read(s3, "errors", "k") == b"0123456789"


def test_an_error_parses_whatever_it_quotes(s3, bucket):
    with refused(404, "NoSuchKey"):
        read(s3, bucket, "\0\1\uffff")


def test_a_wrong_signature_is_explained_without_the_right_one(gateway):
    headers = gateway.signed("GET", "/a%20b")
    rest, _, right = headers["Authorization"].rpartition("=")
    reply = gateway.send("GET", "/a%20b", b"", headers | {"Authorization": f"{rest}=0"})
    fields = fields_of(reply)
    assert (fields["AWSAccessKeyId"], fields["SignatureProvided"]) == (gateway.key.id, "0")
    assert (canonical := fields["CanonicalRequest"]).startswith("GET\n/a%20b\n")
    assert fields["StringToSign"].endswith(hashlib.sha256(canonical.encode()).hexdigest())
    assert right.encode() not in reply.body and gateway.key.secret.encode() not in reply.body

    assert fields_of(gateway.ask("GET", "/", key=Key("TVX", "x"))) == {"AWSAccessKeyId": "TVX"}
    unsigned = gateway.send("GET", "/a%20b", b"", headers | {"x-amz-meta-a": "1"})
    assert fields_of(unsigned) == {"HeadersNotSigned": "x-amz-meta-a"}


def test_a_wrong_hash_is_shown_beside_the_right_one(gateway, bucket):
    assert fields_of(gateway.ask("PUT", f"/{bucket}/k", payload="0" * 64)) == {
        "ClientComputedContentSHA256": "0" * 64,
        "S3ComputedContentSHA256": EMPTY_SHA256,
    }


def test_a_late_request_is_told_the_time(gateway, monkeypatch):
    monkeypatch.setattr(
        gateway_module, "time", SimpleNamespace(time=lambda: 2**33, time_ns=time.time_ns)
    )
    headers, now = gateway.signed("GET", "/"), "2242-03-16T12:56:32Z"
    assert fields_of(gateway.send("GET", "/", b"", headers)) == {
        "RequestTime": headers["X-Amz-Date"],
        "ServerTime": now,
        "MaxAllowedSkewMilliseconds": "900000",
    }
    fields = fields_of(gateway.send("GET", presigned(gateway, "GET", "/")))
    assert fields.pop("Expires") < now and fields == {"X-Amz-Expires": "60", "ServerTime": now}
