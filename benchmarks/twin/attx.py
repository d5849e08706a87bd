"""AttX with VGG encoders and one sender in PyTorch, from the Flax model's weights."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from jaxstress.models.attx.network import VGG_STRIDE, AttX


class TorchAttX(nn.Module):
    """Channels come before time, as PyTorch's own convolution wants them."""

    def __init__(self, network: AttX, params: Any) -> None:
        super().__init__()
        self.network, self.weights = network, nn.ParameterDict()
        self._take("", params)

    def _take(self, prefix: str, params: Any) -> None:
        for name, value in params.items():
            if isinstance(value, dict):
                self._take(f"{prefix}{name}/", value)
            else:
                self.weights[prefix + name] = torch.tensor(np.ascontiguousarray(value.T))

    def forward(self, values: Tensor) -> Tensor:
        parts = values.split(list(self.network.widths), 1)
        waves = [each.reshape(len(values), -1, self.network.samples) for each in parts]
        for stage in range(1, 5):
            waves = [self._stage(f"signal{n}_stage{stage}", each) for n, each in enumerate(waves)]
            if stage in self.network.connected:
                waves = self._connect(f"connection{stage}", waves)
        embeddings = []
        for signal, each in enumerate(waves):
            hidden = self._dense(f"signal{signal}_dense1", each.mT.flatten(1)).relu()
            embeddings.append(self._dense(f"signal{signal}_dense2", hidden).relu())
        return self._dense("head", torch.cat(embeddings, 1))

    def _stage(self, name: str, waves: Tensor) -> Tensor:
        for layer, stride in enumerate((1, VGG_STRIDE)):
            kernel, bias = (self.weights[f"{name}/Conv_{layer}/{w}"] for w in ("kernel", "bias"))
            padding = kernel.shape[-1] - 1 - (waves.shape[-1] - 1) % stride
            padded = functional.pad(waves, (padding // 2, padding - padding // 2))
            waves = functional.conv1d(padded, kernel, bias, stride).relu_()
        return functional.max_pool1d(waves, 2, ceil_mode=True)

    def _connect(self, name: str, waves: list[Tensor]) -> list[Tensor]:
        (sender,) = self.network.senders
        hidden = torch.tensordot(self.weights[f"{name}/projection"], torch.stack(waves), 1).relu()
        sent = (hidden * self.weights[f"{name}/scale"][:, None]).softmax(0)[sender] * waves[sender]
        return [own if n == sender else torch.cat([own, sent], 1) for n, own in enumerate(waves)]

    def _dense(self, name: str, values: Tensor) -> Tensor:
        kernel, bias = self.weights[f"{name}/kernel"], self.weights[f"{name}/bias"]
        return functional.linear(values, kernel, bias)
