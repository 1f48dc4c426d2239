"""x"""


def declare(p):
    pass


def execute(o):
    pass
