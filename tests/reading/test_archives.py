import bz2
import gzip
import io
import lzma
import tarfile
import tempfile
import zipfile

import pyarrow as pa
import pytest

from oncewatch.job.reading.formats import archives
from oncewatch.rules import UsageError
from tests.support.shapes import HEADER, pair, sites


def table(site):
    return (HEADER + pair(site)).encode()


def zipped(files):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


def tarred(files):
    with tarfile.open(fileobj=(data := io.BytesIO()), mode="w") as archive:
        for name, content in files.items():
            part = tarfile.TarInfo(name)
            if isinstance(content, str):
                part.type, part.linkname, content = tarfile.SYMTYPE, content, b""
            part.size = len(content)
            archive.addfile(part, io.BytesIO(content))
    return data.getvalue()


def zstd(data):
    return pa.compress(data, "zstd", asbytes=True)


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress, zstd])
def test_each_compression_alone_and_around_an_archive(read, compress):
    files = {"a/1.csv": table("x"), "2.csv.gz": gzip.compress(table("y"))}
    assert sites(read(compress(table("x")))) == ["x"]
    assert (
        sites(read(compress(tarred(files)))) == sites(read(compress(zipped(files)))) == ["x", "y"]
    )
    with pytest.raises(UsageError, match="damaged or incomplete"):
        read(compress(tarred(files))[:-12])


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_no_name_in_an_archive_becomes_a_path(read, tmp_path, monkeypatch, pack):
    (scratch := tmp_path / "a/b").mkdir(parents=True)
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    files = {"../../up.csv": table("x"), f"{tmp_path}/whole.csv": table("y") + b"?,a,y\n"}
    files |= {"__MACOSX/._up.csv": b"\0\1", "a/.hidden": b"?", "empty": b""}
    reading = read(pack(files | ({"link.csv": "../../../rules.yaml"} if pack is tarred else {})))
    assert sites(reading) == ["x", "y"]
    assert [reject.source for reject in reading.rejects] == [
        f"{tmp_path}/input-0[{tmp_path}/whole.csv]:4"
    ]
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["a", "b", "input-0", "rules.yaml"]


def test_a_files_name_is_that_in_its_archive(read):
    log = b"1711000000 a\n1711000001 b\n"
    patterns = [r"line=(?P<time>\d+) (?P<alarm>.)", r"file=^(?P<site>\w+)\.log"]
    assert sites(read(zipped({"logs/x.log": log, "logs/y.log": log}), extract=patterns)) == [
        "x",
        "y",
    ]


@pytest.mark.parametrize("pack", [zipped, lambda files: gzip.compress(tarred(files))])
def test_an_archive_past_a_limit_is_refused(read, monkeypatch, pack):
    with pytest.raises(UsageError, match="an archive in an archive"):
        read(pack({"inner": pack({"1.csv": table("x")})}))
    with pytest.raises(UsageError, match="limit of 10,000 files"):
        read(pack({f".{n}": b"" for n in range(10_001)}))
    monkeypatch.setattr(archives, "_ALWAYS_ALLOWED_BYTES", 1 << 20)
    with pytest.raises(UsageError, match="limit of 200 times its size"):
        read(pack({"1.csv": bytes(8 << 20)}))


def test_a_header_that_claims_too_much_is_refused_unread(read):
    for kind, message in (
        (tarfile.REGTYPE, "limit of 16 GiB"),
        (tarfile.GNUTYPE_LONGNAME, "too long"),
    ):
        part = tarfile.TarInfo("1.csv")
        part.type, part.size = kind, 20 << 30
        with pytest.raises(UsageError, match=message):
            read(part.tobuf(tarfile.GNU_FORMAT) + bytes(1024))
