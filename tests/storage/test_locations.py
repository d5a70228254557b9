"""Paths, URLs and store objects; storage that fails; credentials."""

import errno
import logging
import traceback
from collections import Counter
from pathlib import Path

import fsspec
import obstore.store
import pytest
import xarray as xr
from zarr.storage import FsspecStore, LocalStore, MemoryStore, ObjectStore, StorePath

import dfield
from dfield._storage import failures, open_field
from dfield._storage.location import Location
from tests.storage.servers import KEY, SECRET, Bucket, DenyingS3, serving
from tests.storage.stores import HookedStore, contents, ensemble, simulation, status


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path = tmp_path_factory.mktemp("whole")
    simulation().to_zarr(path)
    return contents(path)


@pytest.fixture
def hurried(monkeypatch):
    monkeypatch.setattr(failures, "WAITS", [0] * len(failures.WAITS))


@pytest.mark.parametrize(
    "form",
    [
        lambda path: path.name,
        lambda path: f"~/{path.name}/",
        lambda path: f"file://{path}",
        lambda path: LocalStore(path.name),
        lambda path: StorePath(LocalStore(path.parent), path.name),
        lambda path: FsspecStore.from_url(f"file://{path}"),
        lambda path: fsspec.get_mapper(str(path)),
        lambda path: ObjectStore(obstore.store.LocalStore(path, mkdir=True)),
        lambda path: StorePath(ObjectStore(obstore.store.LocalStore()), str(path)),
    ],
)
def test_every_way_to_name_a_folder_writes_atomically_to_it(tmp_path, monkeypatch, whole, form):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    store = form(tmp_path / "a [1].zarr")
    simulation().to_zarr(store)
    assert contents(tmp_path / "a [1].zarr") == whole
    assert type(Location(store).store()) is LocalStore
    assert dfield.verify(store)
    assert open_field(store).field.notnull().all()


@pytest.mark.parametrize("store", ["s3:/bucket/a.zarr", Path("s3://bucket/a.zarr")])
def test_a_url_that_lost_a_slash_is_not_taken_for_a_folder(tmp_path, monkeypatch, store):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="write s3:// with two slashes, and as a string"):
        simulation().to_zarr(store)
    assert not any(tmp_path.iterdir())


def test_a_store_in_memory(whole):
    objects = {}
    simulation(seed=1).to_zarr(MemoryStore(objects))
    simulation().to_zarr(MemoryStore(objects), overwrite=True)
    assert {key: value.to_bytes() for key, value in objects.items()} == whole


def test_s3_through_a_stores_whole_life(s3, tmp_path, caplog):
    caplog.set_level(logging.DEBUG, "dfield")
    url, options = s3.url(), {"storage_options": s3.options}
    simulation().to_zarr(s3.url("field.zarr-2"), **options)
    neighbour = s3.contents("field.zarr-2")
    simulation().to_zarr(url, **options)
    ensemble(4).to_zarr(url, overwrite=True, shards={"y": 32}, **options)
    ensemble(7).to_zarr(FsspecStore.from_url(url, s3.options))
    s3.client().put_object(Bucket=s3.name, Key="field.zarr/field/c/0/0/1", Body=b"short")
    assert dfield.verify(url, s3.options).damaged == ("field/c/0/0/1",)
    ensemble(7).to_zarr(url, repair=True, **options)

    ensemble(7).to_zarr(tmp_path, shards={"y": 32})
    assert s3.contents() == contents(tmp_path)
    assert s3.contents("field.zarr-2") == neighbour
    xr.testing.assert_identical(xr.open_zarr(url, **options), xr.open_zarr(tmp_path))
    xr.testing.assert_identical(open_field(url, s3.options), open_field(tmp_path))
    assert url in caplog.text
    assert KEY not in caplog.text and SECRET not in caplog.text


def test_s3_objects_that_are_not_a_store_are_never_deleted(s3):
    s3.client().put_object(Bucket=s3.name, Key="field.zarr/deep/thesis.tex", Body=b"keep")
    with pytest.raises(ValueError, match="not a dfield store"):
        simulation().to_zarr(s3.url(), overwrite=True, storage_options=s3.options)
    with pytest.raises(ValueError, match="for patterns"):
        simulation().to_zarr(s3.url("field*"), overwrite=True, storage_options=s3.options)
    assert s3.contents() == {"deep/thesis.tex": b"keep"}


def test_s3_creation_is_exclusive(s3):
    location = Location(s3.url(), s3.options)
    for claim in (b"first", b"second"):
        location.put_if_absent("zarr.json", claim)
    assert s3.contents() == {"zarr.json": b"first"}


def test_a_missing_bucket_is_named_and_not_created(s3):
    with pytest.raises(
        FileNotFoundError, match=r"^cannot write to s3://absent/a: .*bucket does not exist"
    ):
        simulation().to_zarr("s3://absent/a", storage_options=s3.options)
    assert "absent" not in [bucket["Name"] for bucket in s3.client().list_buckets()["Buckets"]]


def test_passing_errors_are_retried(tmp_path, whole, hurried):
    tries = Counter()

    def flaky(key):
        tries[key] += 1
        if tries[key] % 5:
            raise ConnectionResetError("reset by peer")

    simulation().to_zarr(HookedStore(tmp_path, flaky))
    assert contents(tmp_path) == whole


@pytest.mark.parametrize(
    ("error", "message", "tries"),
    [
        (OSError(errno.ENOSPC, "No space left on device"), "No space left on device$", 3),
        (PermissionError(errno.EACCES, "Permission denied"), "Permission denied$", 3),
        (TimeoutError(), r"TimeoutError \(tried for", 9),
    ],
)
def test_a_lasting_error_ends_the_run_with_its_cause(
    tmp_path, whole, hurried, error, message, tries
):
    failed = []

    def failing(key):
        if key == "field/c/1/1":
            failed.append(key)
            raise error

    with pytest.raises(OSError, match=f"cannot write field/c/1/1 in .*: {message}"):
        simulation().to_zarr(HookedStore(tmp_path, failing))
    assert (len(failed), status(tmp_path)) == (tries, "unfinished")
    simulation().to_zarr(tmp_path)
    assert contents(tmp_path) == whole


@pytest.mark.parametrize("given", ["options", "environment", "object", "misspelt"])
def test_errors_give_no_credentials_away(monkeypatch, hurried, given):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    with serving(DenyingS3) as (endpoint, _):
        bucket = Bucket(endpoint, "bucket")
        store, options = bucket.url(), bucket.options
        if given == "environment":
            for name, value in bucket.environment.items():
                monkeypatch.setenv(name, value)
            options = {"endpoint_url": endpoint}
        elif given == "object":
            store, options = FsspecStore.from_url(store, options), None
        elif given == "misspelt":
            options |= {"secrte": SECRET}
        with pytest.raises(OSError, match=r"secrte|denied to \*\*\*|Forbidden") as caught:
            simulation().to_zarr(store, storage_options=options)
    text = "".join(traceback.format_exception(caught.value))
    assert KEY not in text and SECRET not in text
    assert caught.value.__context__ is None


@pytest.mark.parametrize(
    "url", ["s3://me:pass/word@bucket/a", "s3://token@bucket/a", "s3://bucket/a?signature=word"]
)
def test_a_stores_name_drops_what_a_url_can_hide(url):
    assert repr(Location(url)) == "s3://bucket/a"
