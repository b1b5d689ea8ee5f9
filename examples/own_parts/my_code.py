"""A code of your own: `message_length`, `encode` and `soft_decode` are all that it needs."""

import torch
from torch import Tensor

from afdm_torch import Code, Decoding, InputError

GENERATOR = torch.cat([torch.eye(4), 1 - torch.eye(4)], 1)
CODEWORDS = torch.cartesian_prod(*[torch.arange(2.0)] * 4) @ GENERATOR % 2  # [16, 8]


class Hamming(Code):
    """A frame full of extended Hamming (8, 4) blocks, with exact posteriors."""

    def message_length(self, codeword_length: int) -> int:
        if codeword_length % 8:
            raise InputError(f"a frame must hold a multiple of 8 bits, got {codeword_length}")
        return codeword_length // 2

    def encode(self, message: Tensor, codeword_length: int, bits_per_symbol: int) -> Tensor:
        blocks = message.unflatten(-1, (-1, 4)).float()
        return (blocks @ GENERATOR.to(blocks) % 2).flatten(-2).to(message)

    def soft_decode(
        self, llrs: Tensor, bits_per_symbol: int, iterations: int | None = None
    ) -> Decoding:
        blocks = llrs.nan_to_num().clamp(-100, 100).unflatten(-1, (-1, 8))
        codewords = CODEWORDS.to(blocks)
        likelihoods = (blocks @ codewords.T)[..., None]  # the logarithm, for each codeword
        ones, zeros = (
            likelihoods.where(codewords == bit, -torch.inf).logsumexp(-2) for bit in (1, 0)
        )
        posteriors = ones - zeros
        bits = (posteriors > 0).to(blocks)
        syndromes = bits @ GENERATOR.T.to(blocks) % 2  # the code is its own dual
        return Decoding(
            message=bits[..., :4].flatten(-2).to(torch.uint8),
            llrs=posteriors.flatten(-2),
            is_valid=(syndromes == 0).all((-2, -1)) & (posteriors != 0).all((-2, -1)),
        )
