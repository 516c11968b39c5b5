import numpy as np
import pytest

from benchmarks.data import DataError, load_npz, mnist

IMAGES = np.random.default_rng(0).integers(0, 256, (10, 28, 28), dtype=np.uint8)


@pytest.fixture
def save(tmp_path):
    def write(**arrays):
        np.savez(tmp_path / "data.npz", **arrays)
        return tmp_path / "data.npz"

    return write


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"images": IMAGES}, r"no array 'x'; it has \['images'\]"),
        ({"x": np.array(["1", "2"])}, "not numeric"),
        ({"x": np.array([1j])}, "complex128"),
        ({"x": np.array([[1], None], dtype=object)}, "not a plain numeric array"),
        ({"x": np.empty((0, 3))}, "empty"),
    ],
)
def test_a_bad_array_is_named(save, arrays, message):
    with pytest.raises(DataError, match=message):
        load_npz(save(**arrays), "x")


def test_a_bad_file_is_named(save, tmp_path):
    with pytest.raises(DataError, match="does not exist"):
        load_npz(tmp_path / "absent.npz")
    with pytest.raises(DataError, match="is a directory"):
        load_npz(tmp_path)
    path = save(x=IMAGES)
    whole = path.read_bytes()
    for content in (b"", b"1,2\n3,4\n", whole[:500]):
        path.write_bytes(content)
        with pytest.raises(DataError, match="not an .npz file"):
            load_npz(path, "x")
    path.write_bytes(whole[:500] + bytes(50) + whole[550:])
    with pytest.raises(DataError, match="cannot be read"):
        load_npz(path, "x")


def test_unneeded_text_is_left_out_and_byte_order_is_native(save):
    arrays = load_npz(save(x=np.arange(3, dtype=">f8"), names=np.array(["a"])), "x")
    assert list(arrays) == ["x"]
    assert arrays["x"].dtype.isnative and arrays["x"].tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    "x", [IMAGES, IMAGES.reshape(10, 784), IMAGES / 255, IMAGES[:, None].astype(np.float16)]
)
def test_every_form_of_the_images_reads_alike(save, x):
    data = mnist(save(x=x, x_test=x[:2], y=np.arange(10.0)[:, None]))
    assert data["x"].dtype == np.uint8 and np.array_equal(data["x"], IMAGES)
    assert np.array_equal(data["x_test"], IMAGES[:2])
    assert data["y"].dtype == np.int64 and data["y"].tolist() == list(range(10))
    with pytest.raises(DataError, match="no array 'y_test'"):
        data["y_test"]


def test_a_held_out_split_keeps_images_with_their_labels(save):
    data = mnist(save(x=IMAGES, y=np.arange(10)))
    assert sorted([*data["y"], *data["y_test"]]) == list(range(10))
    assert np.array_equal(data["x"], IMAGES[data["y"]])
    assert np.array_equal(data["x_test"], IMAGES[data["y_test"]])


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"x": IMAGES[:, :20]}, r"shape \(10, 20, 28\)"),
        ({"x": IMAGES - 1.0}, "values from -1"),
        ({"x": IMAGES * np.nan}, "values from nan"),
        ({"x": IMAGES[:1]}, "one image"),
        ({"x": IMAGES, "y": np.arange(9)}, "one label an image"),
        ({"x": IMAGES, "y": np.arange(1, 11)}, "label 10"),
    ],
)
def test_bad_digits_are_refused(save, arrays, message):
    with pytest.raises(DataError, match=message):
        mnist(save(**arrays))


def test_the_default_digits_are_shuffled():
    data = mnist(None)
    assert data["x"].shape == (4000, 28, 28) and data["x_test"].shape == (1000, 28, 28)
    assert set(data["y"][:100]) == set(data["y_test"]) == set(range(10))
