import shutil
import threading
import traceback
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr

from dsketch.engine.reduce import gather
from dsketch.errors import DSketchError, NotFoundError
from dsketch.sources.arrays import as_array
from dsketch.sources.datasets import open_source

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")

CUBE = np.random.default_rng(0).standard_normal((4, 30, 20))
NAMES = ["a.npy", "classic.nc", "four.nc", "v2.zarr", "v3.zarr", "v3.zarr/v", "a.zip", "a.zip/v"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    ds = xr.Dataset({"v": (("t", "y", "x"), CUBE)}, {"t": np.arange(4)})
    np.save(folder / "a.npy", np.asfortranarray(CUBE))
    ds.to_netcdf(folder / "classic.nc", format="NETCDF3_CLASSIC", unlimited_dims=["t"])
    ds.to_netcdf(folder / "four.nc", encoding={"v": {"zlib": True}})
    for version in (2, 3):
        ds.to_zarr(folder / f"v{version}.zarr", zarr_format=version)
    shutil.make_archive(folder / "a", "zip", folder, "v3.zarr")
    for t in (0, 2):
        ds.isel(t=slice(t, t + 2)).to_netcdf(folder / f"part{t}.nc")
    return folder


def test_workers_read_every_format_from_s3(folder, s3, client):
    url, options = s3
    fsspec.filesystem("s3", **options).put(f"{folder}/", url, recursive=True)
    for name in (*NAMES, "part*.nc"):
        array = as_array(f"{url}/{name}", storage_options=options)
        blocks = gather(array.blocks((2, 30, 20)), lambda block: block.data, label="read")
        np.testing.assert_array_equal(np.concatenate(blocks), CUBE, err_msg=name)
        source = open_source(f"{url}/{name}", storage_options=options)
        assert all(location.startswith(url) for location in source.locations)
        assert options["secret"] not in repr(source)
    for name in ("missing.zarr", "none*.nc"):
        with pytest.raises(NotFoundError, match=url):
            open_source(f"{url}/{name}", storage_options=options)


def test_a_fingerprint_follows_a_chunk_on_s3(s3):
    url, options = s3
    array = zarr.create_array(f"{url}/a", data=CUBE, storage_options=options)
    before = open_source(f"{url}/a", storage_options=options).fingerprint()
    assert open_source(array).locations == (f"{url}/a",)
    assert open_source(array).fingerprint() == before
    array[0] = 0
    assert open_source(f"{url}/a", storage_options=options).fingerprint() != before


class Ranges(SimpleHTTPRequestHandler):
    """Serves byte ranges and lists no folder, as most data portals do."""

    def do_GET(self):
        if "Range" not in self.headers:
            return super().do_GET()
        first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
        with open(self.translate_path(self.path), "rb") as file:
            body = file.read()[first : last + 1]
        self.send_response(206)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def send_head(self):
        if self.path.partition("?")[0].endswith((".zarr", "/v", "/")):
            return self.send_error(404)
        return super().send_head()

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def web(folder):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Ranges, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize("name", [*NAMES, "four.nc?signature=abc"])
def test_every_format_over_http(web, name):
    np.testing.assert_array_equal(as_array(f"http://{web}/{name}").read(), CUBE)
    assert len({open_source(f"http://{web}/{name}").fingerprint() for _ in range(2)}) == 1


def test_credentials_in_a_url_are_never_shown(web):
    login, query = "reader:" + "hunter2", "signature=" + "hunter3"
    assert "hunter" not in repr(open_source(f"http://{login}@{web}/a.npy?{query}"))
    with pytest.raises(DSketchError, match=r"missing\.nc") as caught:
        open_source(f"http://{login}@{web}/missing.nc?{query}")
    assert "hunter" not in "".join(traceback.format_exception(caught.value))


def test_other_fsspec_file_systems(folder, tmp_path):
    root = f"memory://{tmp_path.name}"
    fsspec.filesystem("memory").put(f"{folder}/", root, recursive=True)
    for url in [f"{place}/{name}" for place in (root, f"file://{folder}") for name in (*NAMES, "part*.nc")]:
        np.testing.assert_array_equal(as_array(url).read(), CUBE, err_msg=url)
    np.testing.assert_array_equal(as_array(f"zip://v3.zarr::{folder}/a.zip").read(), CUBE)
