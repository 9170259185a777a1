import copy

import pytest
import torch

from bosw_lightning.nn.models import Network


class Matmuls(torch.overrides.TorchFunctionMode):
    def __init__(self):
        self.sizes = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if "matmul" in function.__name__:
            self.sizes.append((result.numel(), str(result.dtype)))
        return result


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("batch, points", [(5, 40), (3, 2100)])
def test_the_lean_encoder_equals_the_plain_one(training, batch, points):
    lean = Network(10, latent_dim=8).double().train(training)
    torch.nn.init.normal_(lean.encoder.norm.weight)  # negative scales turn the max into a min
    plain = copy.deepcopy(lean)
    plain.encoder.lean = False
    clouds, results = torch.randn(batch, points, 3, dtype=torch.float64, requires_grad=True), []
    for network in (lean, plain):
        outputs = network(clouds)
        gradients = torch.autograd.grad(outputs.sin().sum(), [clouds, *network.parameters()])
        results.append((outputs, gradients, network.state_dict()))
    torch.testing.assert_close(*results, rtol=1e-7, atol=1e-8)


def test_the_layers_are_the_protocols():
    network = Network(2048)
    widths = [layer.out_features for layer in network.modules() if isinstance(layer, torch.nn.Linear)]
    assert widths == [64, 64, 64, 128, 1024, 256, 1024, 1024, 3 * 2048]
    torch.testing.assert_close(network.encoder(torch.randn(2, 50, 3)).norm(dim=1), torch.ones(2))


def test_a_step_makes_no_tensor_off_the_device():
    network = Network(10).to("meta")
    network(torch.empty(4, 30, 3, device="meta")).sum().backward()
    assert all(weight.grad.is_meta for weight in network.parameters())


def test_the_network_compiles_without_a_break():
    network, clouds = Network(10, latent_dim=8).double(), torch.randn(4, 30, 3, dtype=torch.float64)
    outputs = [run(clouds) for run in (torch.compile(network, backend="aot_eager", fullgraph=True), network)]
    torch.testing.assert_close(
        *((out, torch.autograd.grad(out.sum(), network.encoder.widen.weight)) for out in outputs)
    )


@pytest.mark.parametrize("encoder", ["patches", "graph"])
@pytest.mark.parametrize("dim, points, latent", [(3, 150, 16), (5, 7, 3), (3, 1, 1)])
def test_the_patch_networks_ignore_the_order_of_points_and_compile_without_a_break(encoder, dim, points, latent):
    network, clouds = Network(points, dim, latent, encoder, "patches"), torch.randn(3, points, dim)
    network(clouds).sum().backward()
    assert all(weight.grad.isfinite().all() for weight in network.parameters())
    rebuilt = network.eval()(clouds)
    assert rebuilt.shape == clouds.shape
    compiled = torch.compile(network, backend="aot_eager", fullgraph=True) if points > 100 else network
    torch.testing.assert_close(compiled(clouds[:, torch.randperm(points)]), rebuilt)


def test_half_of_the_patch_code_ignores_mirrors_and_quarter_turns():
    encoder, clouds = Network(150, 3, 16, "patches").encoder.eval(), torch.randn(2, 150, 3)
    first, second = (encoder(each) for each in (clouds, clouds[..., [2, 1, 0]] * torch.tensor([1, 1, -1])))
    torch.testing.assert_close(*(torch.nn.functional.normalize(code[:, 8:]) for code in (first, second)))
    assert (first - second)[:, :8].abs().max() > 1e-4


def test_under_autocast_the_lean_layers_large_matmul_is_in_bf16():
    encoder, clouds = Network(10, latent_dim=8).encoder.eval(), torch.randn(2, 300, 3)
    with Matmuls() as seen, torch.autocast("cpu", torch.bfloat16):
        codes = encoder(clouds)
    assert max(seen.sizes)[1] == "torch.bfloat16"
    with torch.no_grad():
        torch.testing.assert_close(codes.float(), encoder(clouds), atol=0.03, rtol=0)
