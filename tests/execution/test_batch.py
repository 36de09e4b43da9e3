"""A batch scheduler's jobs, as far as they can be tested without one."""

from types import SimpleNamespace

from seqdesign.execution.cluster.batch import Batch, BatchJob


def test_a_jobs_last_words_are_from_its_log_and_never_from_a_key_beside_it(tmp_path):
    (tmp_path / "seqdesign-7.err").write_text("srun: error: out of memory\n")
    (tmp_path / ".dask-jobqueue.worker.key.x7y").write_text("-----BEGIN PRIVATE KEY-----\n")
    (tmp_path / "seqdesign-17.err").write_text("another job\n")
    job = BatchJob("seqdesign-abc", SimpleNamespace(job_id=7))
    assert Batch.last_words(SimpleNamespace(_logs=tmp_path), job) == "srun: error: out of memory"
