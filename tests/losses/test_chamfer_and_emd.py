import ot
import pytest
import torch

from bosw_lightning import ChamferLoss, EMDLoss, SlicedChamferLoss, SlicedWassersteinLoss, chamfer_distance
from bosw_lightning.nn.ops import neighbours


def plain_chamfer(x, y):
    squares = (x[..., None, :] - y[..., None, :, :]).square().sum(-1)
    return squares.amin(-1).mean(-1) + squares.amin(-2).mean(-1)


@pytest.mark.parametrize("n, m, dim", [(1, 1, 3), (50, 37, 3), (1100, 1030, 3), (20, 30, 2), (20, 30, 40)])
def test_chamfer_equals_the_plain_formula(n, m, dim, backend, device):
    x, y = ((torch.randn(2, size, dim, device=device) + 100).requires_grad_() for size in (n, m))
    torch.testing.assert_close(
        *((v, *torch.autograd.grad(v.sum(), (x, y))) for v in (chamfer_distance(x, y), plain_chamfer(x, y)))
    )


def test_patches_are_the_same_on_both_paths_and_in_any_order(monkeypatch):
    clouds, order = torch.randn(3, 200, 3), torch.randperm(200)
    found = neighbours.patches(clouds, 9, 7)
    assert torch.equal(order[neighbours.patches(clouds[:, order], 9, 7)], found)
    monkeypatch.setenv("BOSW_BACKEND", "torch")
    assert torch.equal(neighbours.patches(clouds, 9, 7), found)


@pytest.mark.parametrize("p", [1, 2])
def test_emd_and_its_gradient_equal_pots(p):
    x, y = torch.randn(12, 3, dtype=torch.float64, requires_grad=True), torch.randn(7, 3, dtype=torch.float64)
    weights = torch.rand(12, dtype=torch.float64)
    expected = ot.emd2(
        weights / weights.sum(), torch.full((7,), 1 / 7, dtype=torch.float64), torch.cdist(x, y) ** p
    ) ** (1 / p)
    torch.testing.assert_close(
        *((v, *torch.autograd.grad(v, x)) for v in (EMDLoss(p)(x, y, x_weights=weights), expected))
    )


@pytest.mark.parametrize(
    "make", [ChamferLoss, EMDLoss, SlicedChamferLoss, lambda **o: SlicedWassersteinLoss(exact_mean=True, **o)]
)
def test_padding_changes_nothing_and_equal_clouds_have_no_gradient(make, device):
    loss, sizes = make(reduction="none").eval(), torch.tensor([9, 4])
    x, y = torch.randn(2, 9, 3, device=device), torch.randn(2, 9, 3, device=device)
    x[1, 4:] = y[0, 4:] = torch.nan
    padded = loss(x.requires_grad_(), y, x_lengths=sizes, y_lengths=sizes.flip(0))
    looped = torch.stack([loss(x[0], y[0, :4]), loss(x[1, :4], y[1])])
    torch.testing.assert_close(*((v, *torch.autograd.grad(v.sum(), x)) for v in (padded, looped)), atol=1e-4, rtol=1e-4)
    assert not torch.autograd.grad(loss(x[0], x[0].detach()), x)[0].any()


@pytest.mark.parametrize("selector", ["axial", "sw", "bosw", "focus"])
def test_the_iterated_term_is_near_exact_w2_with_any_selector(selector):
    x, y = torch.randn(200, 3), 0.5 * torch.rand(200, 3) + torch.tensor([4.0, 0, 0])
    term = SlicedChamferLoss(selector, weight=1)(x, y) - chamfer_distance(x, y).sqrt()
    assert term.item() == pytest.approx(EMDLoss(2)(x, y).item(), rel=0.1)


def test_the_exact_mean_makes_a_shift_exact_with_one_direction():
    x = torch.randn(30, 64)
    assert SlicedWassersteinLoss("sw", 1, exact_mean=True)(x, x + 2).item() == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize("loss", [ChamferLoss(), SlicedChamferLoss()])
def test_a_step_on_a_device_reads_nothing_back(loss):
    x, y = torch.empty(4, 20, 3, device="meta", requires_grad=True), torch.empty(4, 20, 3, device="meta")
    assert torch.autograd.grad(loss(x, y), x)[0].is_meta


@pytest.mark.parametrize("dim", [3, 12])
def test_a_far_first_point_hides_no_neighbour(dim, backend):
    x, y = torch.randn(2, 100, dim)
    x[0] = y[0] = 1e5
    assert chamfer_distance(x, y).item() == pytest.approx(plain_chamfer(x.double(), y.double()).item(), rel=1e-5)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_sliced_chamfer_scales_with_its_clouds(scale):
    x, y, loss = torch.randn(50, 3), torch.randn(50, 3), SlicedChamferLoss().eval()
    value = loss((scaled := scale * x).requires_grad_(), scale * y)
    assert value.item() / scale == pytest.approx(loss(x, y).item(), rel=1e-3)
    assert 1e-3 < torch.autograd.grad(value, scaled)[0].abs().max() < 10


def test_sliced_chamfer_follows_p():
    x, y = torch.randn(50, 3), torch.rand(50, 3)
    assert SlicedChamferLoss(p=1).eval()(x, y) < 0.99 * SlicedChamferLoss(p=2).eval()(x, y)


@pytest.mark.parametrize("make", [ChamferLoss, EMDLoss, SlicedChamferLoss, SlicedWassersteinLoss])
def test_an_empty_batch_has_no_values(make):
    assert make(reduction="none")(torch.empty(0, 9, 3), torch.empty(0, 9, 3)).shape == (0,)
