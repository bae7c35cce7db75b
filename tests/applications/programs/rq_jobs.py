import os
from collections import Counter

from rq import get_current_job


def count_words(text):
    return Counter(text.split())


def merge_counts():
    counts = [job.return_value() for job in get_current_job().fetch_dependencies()]
    return sum(counts, Counter())


def divide(a, b):
    return a / b


def succeed_on_attempt(wanted):
    job = get_current_job()
    attempt = job.connection.incr(f"attempts:{job.id}")
    if attempt < wanted:
        raise RuntimeError(f"attempt {attempt}")
    return attempt


def process_id():
    return os.getpid()
