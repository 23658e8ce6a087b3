"""A small transformer with random weights, which scores the scripted model's answers on the GPU, in batches."""

import asyncio

import torch

from benchmarks.scripted_model import VOCABULARY

WIDTH = 256
WINDOW = 256  # tokens: the answer, and the end of its prompt
MAX_ANSWER = 96
MAX_BATCH = 64


class GpuPolicy:
    def __init__(self):
        torch.manual_seed(0)
        torch.set_num_threads(1)
        options = {"device": "cuda", "dtype": torch.bfloat16}
        self.embedding = torch.nn.Embedding(VOCABULARY, WIDTH, **options)
        layer = torch.nn.TransformerEncoderLayer(WIDTH, nhead=4, batch_first=True, **options)
        self.layers = torch.nn.TransformerEncoder(layer, num_layers=2).eval()
        self.mask = torch.nn.Transformer.generate_square_subsequent_mask(WINDOW, **options)
        self.waiting = []
        self.batcher = None
        self.score([[0] * WINDOW])  # The first call loads the kernels.

    async def logprobs(self, prompt_ids, answer_ids):
        scored = asyncio.get_running_loop().create_future()
        self.waiting.append((([0] * WINDOW + prompt_ids + answer_ids)[-WINDOW:], scored))
        if not self.batcher or self.batcher.done():
            self.batcher = asyncio.create_task(self.score_waiting())
        return (await scored)[-len(answer_ids) :]

    async def score_waiting(self):
        while self.waiting:
            batch, self.waiting = self.waiting[:MAX_BATCH], self.waiting[MAX_BATCH:]
            rows = await asyncio.to_thread(self.score, [window for window, _ in batch])
            for (_, scored), row in zip(batch, rows, strict=True):
                if not scored.cancelled():
                    scored.set_result(row)

    @torch.inference_mode()
    def score(self, windows):
        """Return the logprobs of each window's last `MAX_ANSWER` tokens."""
        ids = torch.tensor(windows, device="cuda")
        hidden = self.layers(self.embedding(ids), self.mask, is_causal=True)[:, -MAX_ANSWER - 1 : -1]
        logprobs = (hidden @ self.embedding.weight.T / WIDTH**0.5).log_softmax(-1)
        return logprobs.gather(-1, ids[:, -MAX_ANSWER:, None])[..., 0].tolist()
