"""Fails when Lightning moves or changes anything private that we rely on."""

import re

import lightning
from my_module import Mover, fit
from support import ROOT

from bosw_lightning import lightning_internals as internals


class Spy(lightning.Callback):
    def __init__(self):
        self.seen = []

    def on_train_batch_end(self, trainer, *_):
        self.seen.append(
            (internals.batches_done(trainer), internals.logger_step(trainer), internals.logs_this_step(trainer))
        )

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 6:
            trainer.save_checkpoint("settled.ckpt")

    def on_save_checkpoint(self, trainer, module, checkpoint):
        internals.settle_counters(trainer, checkpoint, *internals.position(trainer))


def test_the_counters_mean_what_we_take_them_to():
    fit(Mover(), callbacks=[spy := Spy()], max_epochs=2, log_every_n_steps=3)
    assert spy.seen == [(step % 4, step, step % 3 == 2) for step in range(8)]
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=2, callbacks=[spy := Spy()], logger=False)
    trainer.fit(Mover(), ckpt_path="settled.ckpt")
    internals.align_logger_step(trainer)
    assert [done for done, _, _ in spy.seen] == [2, 3] and internals.logger_step(trainer) == 8


def test_what_is_replaced_or_looked_up_exists():
    plain, spawned = (lightning.Trainer(accelerator="cpu", devices=2, strategy=name) for name in ("ddp", "ddp_spawn"))
    assert internals.is_plain_ddp(plain) and not internals.is_plain_ddp(spawned)
    assert internals.started_ranks(plain) is plain.strategy.launcher.procs
    assert callable(plain._signal_connector.register_signal_handlers)
    assert callable(plain.fit_loop.epoch_loop._broadcast_sigterm_tensor)


def test_no_other_file_reads_a_private_name_of_another_object():
    allowed = ("lightning_internals.py", "tracing.py", "jit.py")  # the same for torch.func, and for Numba
    for file in (ROOT / "bosw_lightning").rglob("*.py"):
        found = re.findall(
            r"\b(?!self\b|cls\b|os\b)\w+\._(?!_|replace|asdict|fields|support|extra_state)\w+|fit_loop",
            file.read_text(),
        )
        assert file.name in allowed or not found, (file, found)
