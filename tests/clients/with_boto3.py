"""The boto3 part of `run`: `write` stores its files in several ways, and `read` checks them."""

import io
import os
import ssl
import sys
import urllib.request
from pathlib import Path

import boto3
from botocore.config import Config
from botocore.exceptions import ClientError

BUCKET = "boto3"
SMALL = b"a small object"
LARGE = Path("files/parts")
CHECKSUMS = ("CRC32", "SHA1", "SHA256", "SHA512", "CRC32C", "CRC64NVME", "XXHASH64", "XXHASH3", "XXHASH128")
CORS_RULES = [{"AllowedOrigins": ["https://example.org"], "AllowedMethods": ["GET"], "MaxAgeSeconds": 60}]
s3 = boto3.client("s3", endpoint_url=os.environ["AWS_ENDPOINT_URL"])
v4 = boto3.client("s3", endpoint_url=s3.meta.endpoint_url, config=Config(signature_version="s3v4"))


def send(url: str, method: str = "GET", body: bytes | None = None, content_type: str = "") -> bytes:
    trust = ssl.create_default_context(cafile=os.environ["AWS_CA_BUNDLE"])
    headers = {"Content-Type": content_type} if content_type else {}
    request = urllib.request.Request(url, body, headers, method=method)
    return bytes(urllib.request.urlopen(request, context=trust).read())


def write_presigned() -> None:
    """Uploads by a URL and by a form, signed as boto3 does by default and with version 4."""
    for version, signer in (("default", s3), ("v4", v4)):
        target = {"Bucket": BUCKET, "Key": f"url {version}+", "ContentType": "text/plain"}
        send(signer.generate_presigned_url("put_object", Params=target), "PUT", SMALL, "text/plain")
        form = signer.generate_presigned_post(BUCKET, f"form {version}+")
        fields = [*form["fields"].items(), ("file", SMALL.decode())]
        part = '--edge\r\nContent-Disposition: form-data; name="{}"\r\n\r\n{}\r\n'
        body = "".join(part.format(*field) for field in fields) + "--edge--\r\n"
        send(form["url"], "POST", body.encode(), "multipart/form-data; boundary=edge")


def write_names() -> None:
    for file in Path("names").iterdir():
        put, copied, moved = (f"names/{step}/{file.name}" for step in ("put", "copied", "moved"))
        s3.upload_file(str(file), BUCKET, put)
        s3.copy({"Bucket": BUCKET, "Key": put}, BUCKET, copied)
        s3.copy_object(Bucket=BUCKET, Key=moved, CopySource={"Bucket": BUCKET, "Key": copied})
        s3.delete_object(Bucket=BUCKET, Key=copied)


def write() -> None:
    s3.create_bucket(Bucket=BUCKET)
    s3.put_bucket_cors(Bucket=BUCKET, CORSConfiguration={"CORSRules": CORS_RULES})
    write_presigned()
    write_names()
    for algorithm in CHECKSUMS:
        s3.put_object(Bucket=BUCKET, Key=algorithm, Body=SMALL * 99, ChecksumAlgorithm=algorithm)
    s3.upload_file(str(LARGE), BUCKET, "parts", ExtraArgs={"Metadata": {"colour": "red"}})
    s3.copy({"Bucket": BUCKET, "Key": "parts"}, BUCKET, "copy")
    s3.put_object(Bucket=BUCKET, Key="small", Body=SMALL, Tagging="kept=yes", IfNoneMatch="*")
    try:
        s3.put_object(Bucket=BUCKET, Key="small", Body=b"another", IfNoneMatch="*")
    except ClientError as error:
        assert error.response["Error"]["Code"] == "PreconditionFailed"
    else:
        raise AssertionError("a conditional write has replaced an object")


def read() -> None:
    for key in ("parts", "copy"):
        received = io.BytesIO()
        s3.download_fileobj(BUCKET, key, received)
        assert received.getvalue() == LARGE.read_bytes(), key
    assert s3.head_object(Bucket=BUCKET, Key="parts")["Metadata"] == {"colour": "red"}
    small = s3.get_object(Bucket=BUCKET, Key="small")
    assert small["Body"].read() == SMALL and small["ChecksumCRC32"]
    assert s3.get_object_tagging(Bucket=BUCKET, Key="small")["TagSet"] == [{"Key": "kept", "Value": "yes"}]

    assert s3.get_bucket_cors(Bucket=BUCKET)["CORSRules"] == CORS_RULES
    for algorithm in CHECKSUMS:
        checked = s3.get_object(Bucket=BUCKET, Key=algorithm)
        assert checked["Body"].read() == SMALL * 99 and checked[f"Checksum{algorithm}"]
    presigned = [f"{way} {version}+" for way in ("url", "form") for version in ("default", "v4")]
    for key in presigned:
        for signer in (s3, v4):
            url = signer.generate_presigned_url("get_object", Params={"Bucket": BUCKET, "Key": key})
            assert send(url) == SMALL

    pages = s3.get_paginator("list_objects_v2").paginate(Bucket=BUCKET, MaxKeys=2)
    keys = [listed["Key"] for page in pages for listed in page["Contents"]]
    names = [key for key in keys if key.startswith("names/")]
    assert keys == sorted(["copy", "parts", "small", *CHECKSUMS, *presigned, *names])
    for key in names:
        print(key)
        file = Path("from-boto3", key.removeprefix("names/"))
        file.parent.mkdir(parents=True, exist_ok=True)
        s3.download_file(BUCKET, key, str(file))
    s3.delete_objects(Bucket=BUCKET, Delete={"Objects": [{"Key": key} for key in keys]})
    s3.delete_bucket(Bucket=BUCKET)


if __name__ == "__main__":
    {"write": write, "read": read}[sys.argv[1]]()
