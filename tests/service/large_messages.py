"""The messages that cost most to read, each of about the size that is asked for."""

import json
import time

from dispatchd.model.times import iso


def forecast(points, issued_s):
    """`points` are already JSON."""
    return f'{{"issued_at":"{iso(issued_s)}","points":[{",".join(points)}]}}'.encode()


def filled(size, text_of):
    texts, used = [], 200
    while (used := used + len(text := text_of(len(texts))) + 1) <= size:
        texts.append(text)
    return texts


def point(start_s, load_mw, more=""):
    written = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(start_s))
    return f'{{"start":"{written.replace(":00Z", "Z")}","load_mw":{load_mw}{more}}}'


def valid_forecasts(size, start_s, load_mw, ids):
    """By name, a function that gives the points."""
    ceilings = ',"available_mw":' + json.dumps(dict.fromkeys(ids, 999), separators=(",", ":"))
    last = f',"end":"{iso(start_s + 10**8)}"'

    def within_the_hour(more):
        return filled(size, lambda i: f'{{"start":"{iso(start_s + i / 100)}","load_mw":{load_mw}{more}}}')

    return {
        "most points": lambda: filled(size, lambda i: point(start_s + 60 * i, load_mw)),
        "most ceilings": lambda: filled(size, lambda i: point(start_s + 60 * i, load_mw, ceilings)),
        "points inside each other": lambda: filled(size, lambda i: point(start_s + 60 * i, load_mw, last)),
        "all points in one interval": lambda: within_the_hour(""),
        "all ceilings in one interval": lambda: within_the_hour(ceilings),
    }


def bad_forecasts(size, start_s):
    """By name, a function that gives the message, and a part of its refusal."""
    sound = [point(start_s + 60 * i, 1) for i in range(500)]
    room = size - 100 - sum(len(text) + 1 for text in sound)

    def after_sound_points(more):
        return forecast([*sound, point(start_s - 60, 1, more)], start_s)

    def keys():
        return ",".join(filled(room, lambda i: f'"k{i}":0'))

    return {
        "empty points": (lambda: forecast(["{}"] * (room // 3), start_s), "points[0].start: is required"),
        "numbers for points": (lambda: forecast(["0"] * (room // 2), start_s), "points[0]: must be a table"),
        "late empty points": (lambda: forecast(sound + ["{}"] * (room // 3), start_s), "points[500].start: is"),
        "deep nesting": (lambda: forecast(["[" * room], start_s), "points[0] is not closed, is nested too deep"),
        "a list, not a table": (lambda: b"[%b]" % b",".join([b"[]"] * (room // 3)), "must be a table"),
        "unknown keys": (lambda: f"{{{keys()}}}".encode(), "unknown key 'k0'"),
        "unknown keys in a point": (lambda: after_sound_points(f",{keys()}"), "points[500]"),
        "a huge table of ceilings": (lambda: after_sound_points(f',"available_mw":{{{keys()}}}'), "points[500]"),
        "a huge list of outages": (lambda: after_sound_points(f',"offline":[{"0," * (room // 2)}0]'), "points[500]"),
        "a huge name": (lambda: after_sound_points(f',"offline":["\U0001f600{"x" * room}"]'), "points[500]"),
        "a huge time of issue": (lambda: b'{"issued_at":"%b"}' % (b"2" * room), "issued_at"),
        "a fault at the very end": (
            lambda: forecast([*filled(room, lambda i: point(start_s + 60 * i, 1)), "{}"], start_s),
            "start: is required",
        ),
    }
