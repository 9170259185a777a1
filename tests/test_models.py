import copy

import pytest
import torch

from bosw_lightning.models import Network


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
