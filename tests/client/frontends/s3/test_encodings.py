"""Each way of spelling a request means what it means to S3."""

from urllib.parse import quote, quote_plus, unquote, unquote_plus
from xml.etree import ElementTree

import pytest

from tests.client.frontends.s3.serving import keys_in, read
from tests.client.frontends.s3.test_access import presigned

ALIKE = ["a b", "a+b", "a%20b", "a%2Bb", "a b+c", "a?versionId=null", "a", "a#b", "é&=;/ /"]


@pytest.fixture(scope="module")
def alike(s3):
    s3.create_bucket(Bucket="alike")
    for key in ALIKE:
        s3.put_object(Bucket="alike", Key=key, Body=key.encode())


@pytest.mark.parametrize("spell", [quote, quote_plus])
@pytest.mark.parametrize(
    "form", ["alike/{}", "/alike/{}?versionId=null", "alike%2F{}?versionId=%6Eull"]
)
def test_a_copy_takes_the_key_that_was_meant(gateway, s3, bucket, alike, spell, form):
    upload_id = s3.create_multipart_upload(Bucket=bucket, Key="k")["UploadId"]
    for key in ALIKE:
        source = {"x-amz-copy-source": form.format(spell(key))}
        assert gateway.ask("PUT", f"/{bucket}/k", b"", source).status == 200
        got = gateway.ask("GET", f"/{bucket}/k")
        assert got.body == key.encode()
        part = gateway.ask("PUT", f"/{bucket}/k?partNumber=1&uploadId={upload_id}", b"", source)
        assert got.headers["ETag"].encode() in part.body


@pytest.mark.parametrize(
    "source", ["", "a%", "a%2", "a%ff", "a?", "a?b", "a?versionId=1", "a?versionId=null&b"]
)
def test_a_source_that_was_not_encoded_is_refused(gateway, bucket, alike, source):
    reply = gateway.ask("PUT", f"/{bucket}/k", b"", {"x-amz-copy-source": f"alike/{source}"})
    assert reply.error == (400, "InvalidArgument")


@pytest.mark.parametrize(
    ("signed", "meant"), [("a%20b", b"a b"), ("a%2Bb", b"a+b"), ("a+b", b"a+b")]
)
def test_a_plus_in_a_path_is_what_was_signed(gateway, alike, signed, meant):
    url = presigned(gateway, "GET", f"/alike/{signed}")
    assert gateway.send("GET", url.replace(f"/{signed}?", "/a+b?")).body == meant
    for other in {"a%20b", "a%2Bb"} - {signed}:
        assert gateway.send("GET", url.replace(f"/{signed}?", f"/{other}?")).status == 403


@pytest.mark.parametrize("kind", ["", "list-type=2&", "versions=&"])
def test_a_listing_reads_and_writes_spaces_and_pluses(gateway, alike, kind):
    for prefix in ("", "a ", "a+", "a%"):
        target = f"/alike?{kind}encoding-type=url&prefix={quote(prefix)}"
        headers = gateway.signed("GET", target)
        top = ElementTree.fromstring(
            gateway.send("GET", target.replace("%20", "+"), b"", headers).body
        )
        for decode in (unquote, unquote_plus):
            assert decode(top.findtext("{*}Prefix")) == prefix
            keys = [decode(x.text) for x in top.iterfind(".//{*}Key")]
            assert keys == sorted(x for x in ALIKE if x.startswith(prefix))


@pytest.mark.parametrize("call", ["list_objects", "list_objects_v2", "list_object_versions"])
def test_any_key_can_end_a_page(s3, alike, call):
    pages = s3.get_paginator(call).paginate(
        Bucket="alike", Delimiter="|", PaginationConfig={"PageSize": 1}
    )
    assert [x.get("Contents", x.get("Versions"))[0]["Key"] for x in pages] == sorted(ALIKE)


def test_keys_in_xml_are_not_decoded_twice(gateway, s3, bucket):
    kept = ["\1", "a b", "a+c", "<"]
    for key in [*kept, "&#1;", "a+b", "a%2Bc", "&lt;"]:
        s3.put_object(Bucket=bucket, Key=key)
    spelt = ["<![CDATA[&#1;]]>", "a+b", "a%2Bc", "&amp;lt;"]
    listed = "".join(f"<Object><Key>{x}</Key></Object>" for x in spelt)
    gateway.ask("POST", f"/{bucket}?delete", f"<Delete>{listed}</Delete>".encode())
    assert keys_in(s3, bucket) == sorted(kept)


def test_metadata_that_was_read_can_be_put_again(gateway, s3, bucket):
    plain = {"a": "a+b%20c", "b": "=?UTF-8?B?A?="}
    sent = {f"x-amz-meta-{k}": v for k, v in (plain | {"c": "é" * 1000}).items()}
    assert gateway.ask("PUT", f"/{bucket}/k", b"", sent).status == 200
    found = s3.head_object(Bucket=bucket, Key="k")["Metadata"]
    assert found.items() > plain.items()
    s3.put_object(Bucket=bucket, Key="again", Metadata=found)
    assert s3.head_object(Bucket=bucket, Key="again")["Metadata"] == found


def test_the_end_of_an_empty_object_is_empty(gateway, s3, bucket):
    s3.put_object(Bucket=bucket, Key="k")
    assert read(s3, bucket, "k", Range="bytes=-8") == b""
    for asked in ("bytes=0-", "Bytes=0-0", "bytes=-0"):
        assert gateway.ask("GET", f"/{bucket}/k", b"", {"Range": asked}).status == 416


@pytest.mark.parametrize(
    ("date", "status"),
    [
        ("Sun, 06 Nov 1994 08:49:37 GMT", 412),
        ("Sunday, 06-Nov-94 08:49:37 GMT", 412),
        ("Sun Nov  6 08:49:37 1994", 412),
        ("Fri, 31 Dec 9999 23:59:59 -2300", 200),
        ("Sun, 99 Nov 1994 08:49:37 GMT", 200),
        ("soon", 200),
    ],
)
def test_dates(gateway, alike, date, status):
    assert gateway.ask("GET", "/alike/a", b"", {"If-Unmodified-Since": date}).status == status
