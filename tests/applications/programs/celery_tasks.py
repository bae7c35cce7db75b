from celery import Celery, shared_task

app = Celery(set_as_current=False)
"""The worker's. Its environment says where the server is."""


@shared_task
def multiply(a, b):
    return a * b


@shared_task
def divide(a, b):
    return a / b


@shared_task
def total(numbers):
    return sum(numbers)


@shared_task(bind=True, max_retries=2, default_retry_delay=0.05)
def succeed_on_attempt(self, wanted):
    attempt = self.request.retries + 1
    if attempt < wanted:
        raise self.retry(exc=LookupError(f"attempt {attempt}"))
    return attempt
