"""An encoder, a decoder and a loss as a user would write them."""

import torch
from torch import nn


class Encoder(nn.Module):
    def __init__(self, dim=3, latent_dim=16, width=8):
        super().__init__()
        self.width, self.latent_dim = width, latent_dim
        self.layers = nn.Sequential(nn.Linear(dim, width), nn.Dropout(0.2), nn.ReLU(), nn.Linear(width, latent_dim))

    def forward(self, clouds):
        return self.layers(clouds).mean(1)


class Decoder(nn.Module):
    def __init__(self, dim, latent_dim, n_points):
        super().__init__()
        self.layer, self.dim = nn.Linear(latent_dim, n_points * dim), dim

    def forward(self, codes):
        return self.layer(codes).unflatten(1, (-1, self.dim))


class Loss(nn.Module):
    def forward(self, x, y):
        return torch.cdist(x, y).amin(1).mean()
