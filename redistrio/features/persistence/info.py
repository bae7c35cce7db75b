"""Saving, appending and loading."""

from redistrio.core.engine import Engine
from redistrio.core.statistics import Fields
from redistrio.features.persistence.feature import Persistence
from redistrio.features.persistence.jobs import RdbJob, RewriteJob
from redistrio.features.persistence.loading import Loading


def persistence(engine: Engine, persistence: Persistence) -> Fields:
    state, statistics = engine.state, engine.statistics
    saver, aof, loading = persistence.saver, persistence.aof, persistence.loading
    children, file = persistence.children, aof.writer.file
    keys_written, copied = children.child.writer.progress() if children.child else (0, 0)
    key_count = children.child.job.key_count if children.child else 0
    fields: Fields = {
        "loading": int(state.loading),
        "async_loading": int(state.loading_aside),
        "current_cow_size": copied,
        "current_fork_perc": f"{100 * keys_written / max(key_count, 1):.2f}",
        "current_save_keys_processed": keys_written,
        "current_save_keys_total": key_count,
        "rdb_changes_since_last_save": saver.unsaved_changes,
        "rdb_bgsave_in_progress": int(saver.is_saving),
        "rdb_last_save_time": saver.last_save_time,
        "rdb_last_bgsave_status": "err" if state.save_failed else "ok",
        "rdb_last_bgsave_time_sec": children.last_seconds.get(RdbJob, -1),
        "rdb_current_bgsave_time_sec": children.seconds_running(RdbJob),
        "rdb_saves": statistics.saves,
        "rdb_last_cow_size": children.last_copied_bytes.get(RdbJob, 0),
        "rdb_last_load_keys_expired": loading.keys_expired,
        "rdb_last_load_keys_loaded": loading.keys_loaded,
        "aof_enabled": int(aof.is_on),
        "aof_rewrite_in_progress": int(aof.is_rewriting),
        "aof_rewrite_scheduled": int(aof.is_rewrite_pending),
        "aof_last_rewrite_time_sec": children.last_seconds.get(RewriteJob, -1),
        "aof_current_rewrite_time_sec": children.seconds_running(RewriteJob),
        "aof_last_bgrewrite_status": "err" if aof.failures else "ok",
        "aof_rewrites": statistics.rewrites,
        "aof_rewrites_consecutive_failures": aof.failures,
        "aof_last_write_status": "err" if state.aof_error else "ok",
        "aof_last_cow_size": children.last_copied_bytes.get(RewriteJob, 0),
        "module_fork_in_progress": 0,
        "module_fork_last_cow_size": 0,
    }
    if aof.is_on:
        fields |= {
            "aof_current_size": aof.size,
            "aof_base_size": aof.base_size,
            "aof_pending_rewrite": int(aof.is_rewrite_pending),
            "aof_buffer_length": sum(map(len, file.buffer)) if file else 0,
            "aof_delayed_fsync": 0,  # A write never waits for the sync in the background.
        }
    if state.loading or state.loading_aside:
        fields |= _progress(loading, engine.keyspace.clock.wall())
    return fields


def _progress(loading: Loading, now: float) -> Fields:
    done, total, elapsed = loading.loaded_bytes, loading.total_bytes, now - loading.start_time
    return {
        "loading_start_time": int(loading.start_time),
        "loading_total_bytes": total,
        "loading_loaded_bytes": done,
        "loading_loaded_perc": f"{100 * done / max(total, 1):.2f}",
        "loading_eta_seconds": int(elapsed * (total - done) / done) if done else 1,
    }
