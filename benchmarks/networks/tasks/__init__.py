"""The tasks, each built by a function of a data file (or None) and the quick flag."""

from benchmarks.networks.tasks import adapters, autoencoder, characters, digits, eeg, ordinary

TASKS = {
    "rnn": digits.recurrent,
    "cnn": digits.convolutional,
    "transformer": characters.transformer,
    "spd": eeg.spd_network,
    "adapters": adapters.language_model,
    "autoencoder": autoencoder.sparse_autoencoder,
    "small": digits.small_batches,
    "sparse": digits.convolutional,
    "small-gpt": ordinary.small_gpt,
    "nanogpt": ordinary.nanogpt,
    "vit": ordinary.vit,
    "read-once": ordinary.read_once,
}
#: Their models need no constraint, so the rivals are Muon and AdamW.
ORDINARY = ("small-gpt", "nanogpt", "vit", "read-once")
#: The defaults of ``for_model`` were fixed before these were run.
HELD_OUT = ("spd", "adapters", "autoencoder", "nanogpt", "vit", "read-once")
