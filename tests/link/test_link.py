"""The link in simulated time: repair, pacing, encryption, and the rate that follows reports."""

import json
import random
from itertools import accumulate

import pytest
from hypothesis import given
from hypothesis import strategies as st

from onboard.errors import InputError, StreamError
from onboard.stream.link import sender as sender_module
from onboard.stream.link import slip
from onboard.stream.link.envelope import Kind, Wrapper, read_key
from onboard.stream.link.following import RateFollower
from onboard.stream.link.overlay import Overlay
from onboard.stream.link.pacing import Pacer
from onboard.stream.link.receiver import LinkReceiver
from onboard.stream.link.sender import LinkSender
from onboard.stream.link.wire import Data, Message, Topic, pack_note, unpack_note
from tests.link.channel import FPS, KEYINT, UDP_HEADER, fly, random_loss
from tests.support import SAMPLES

KEY = b"0123456789abcdef" * 4


def messages_of(count, size=700, seed=0):
    rng = random.Random(seed)
    return [Message(Topic.RECORDS, index % 8, rng.randbytes(rng.randrange(1, size))) for index in range(count)]


def packets_of(messages, **settings):
    sender = LinkSender(Pacer(None), **{"mtu": 300} | settings)
    for message in messages:
        sender.send(message, 0)
    return sender.due(0) + sender.due(1) + sender.due(2)


def received(packets, key=None):
    receiver = LinkReceiver(key)
    return [message for packet in packets for message in receiver.feed(packet, 0)][1:] + receiver.poll(10)


def peak(packets, seconds):
    """The most bits in any window."""
    totals, first, most = [0, *accumulate(size for _, size in packets)], 0, 0
    for last, (time, _) in enumerate(packets):
        while packets[first][0] <= time - seconds + 1e-6:
            first += 1
        most = max(most, totals[last + 1] - totals[first])
    return 8 * most


@pytest.mark.parametrize(("bitrate", "seconds"), [(100_000, 60), (2_000_000, 10)])
def test_five_percent_loss_is_repaired_within_the_rate(bitrate, seconds):
    outcome = fly(bitrate, seconds, random_loss(0.05))
    assert outcome.shown() >= 0.99 * len(outcome.sent)
    assert 0.9 * bitrate < 8 * sum(size for _, size in outcome.packets) / seconds <= bitrate
    assert fly(bitrate, 10, random_loss(0.05), fec=0).shown() < 0.6 * 10 * FPS


def test_repairs_take_the_share_that_was_asked_for():
    packets = packets_of(messages_of(500), fec=25)
    repairs = sum(len(packet) for packet in packets if packet[0] & 7 == Kind.REPAIR)
    assert repairs / (sum(map(len, packets)) - repairs) == pytest.approx(0.25, abs=0.01)


def test_any_one_packet_and_any_run_of_five_can_be_lost():
    messages = messages_of(40)
    packets = packets_of(messages)
    for at in range(len(packets)):
        assert received(packets[:at] + packets[at + 1 :]) == messages
    for at in range(len(packets) - 35):
        assert received(packets[:at] + packets[at + 5 :]) == messages


def test_the_last_packet_of_a_burst_is_protected_by_a_timer():
    sender, receiver, message = LinkSender(Pacer(1_000_000)), LinkReceiver(), Message(Topic.RECORDS, 0, b"last words")
    sender.send(message, 0)
    assert len(sender.due(0)) == 1  # It leaves at once, and is lost.
    assert sender.next_at() < 0.11
    assert message in receiver.feed(sender.due(0.11)[0], 0.11)


def test_a_run_that_is_too_long_is_reported_as_one_loss_and_the_rest_arrives():
    messages = messages_of(80)
    packets = packets_of(messages)
    got = received(packets[:30] + packets[70:])
    at = got.index(None)
    assert got[:at] == messages[:at] and len(got) - at > 30 and got[at + 1 :] == messages[at + 1 - len(got) :]


@pytest.mark.parametrize("bitrate", [30_000, 100_000, 2_000_000])
def test_after_a_blackout_messages_flow_at_once_and_the_next_key_is_shown(bitrate):
    outcome = fly(bitrate, 8, lambda time: 2.5 <= time < 4.5)
    assert max(outcome.arrived[index] for index in range(round(4.7 * FPS), 8 * FPS)) < 0.3
    assert outcome.shown() >= 2.4 * FPS + KEYINT


@given(st.integers(0, 1 << 30), st.sampled_from([0, 25, 100]), st.sampled_from([0, 0.05, 0.3]))
def test_loss_repeats_and_disorder_never_give_a_wrong_or_repeated_message(seed, fec, loss):
    rng, messages = random.Random(seed), messages_of(30, seed=seed)
    kept = [(at, packet) for at, packet in enumerate(packets_of(messages, fec=fec)) if rng.random() >= loss]
    shuffled = sorted(kept + rng.sample(kept, 5), key=lambda item: item[0] + rng.uniform(0, 6))
    got, expected = received(packet for _, packet in shuffled), 0
    for before, message in zip([messages[0], *got], got, strict=False):
        if message is not None:
            at = messages.index(message, expected)
            assert at == expected or before is None
            expected = at + 1
    assert loss or got == messages


@pytest.mark.parametrize("key", [None, KEY])
@pytest.mark.parametrize("mtu", [200, 576, 1500])
def test_packets_fit_the_mtu(mtu, key):
    assert max(size for _, size in fly(2_000_000, 1, lambda _: False, mtu=mtu, key=key).packets) <= mtu


def test_an_encoder_far_over_its_rate_cannot_flood_the_link():
    sender, sent = LinkSender(Pacer(200_000, UDP_HEADER)), []
    for tick in range(8000):
        if tick % 100 == 0:
            sender.send(Message(Topic.RECORDS, 0, bytes(10_000)), tick / 1000)
        sent += [(tick / 1000, len(packet) + UDP_HEADER) for packet in sender.due(tick / 1000)]
    assert 200_000 < peak(sent, 1) <= 220_000
    assert 950_000 < peak(sent, 5) <= 1_020_000
    assert peak(sent, 0.1) <= 0.11 * 4 * 200_000 + 8 * 1280
    assert sender.pacer.backlog > 10


def test_after_a_cut_the_link_goes_straight_on_at_the_new_rate():
    pacer, sent = Pacer(300_000), []
    for tick in range(800):
        pacer.bitrate = 300_000 if tick < 500 else 30_000
        pacer.put(bytes(pacer.bitrate // 800))
        sent += [tick for _ in pacer.due(tick / 100)]
    assert sent == list(range(800))


def test_a_very_thin_link_gathers_short_messages():
    sender, receiver, got, wire = LinkSender(Pacer(2400, 3)), LinkReceiver(), b"", 0
    size = sender.capacity(2400, FPS) // 8 // FPS
    assert size >= 5
    for index in range(20 * FPS):
        sender.send(Message(Topic.RECORDS, 0, bytes([index % 256]) * size), index / FPS)
        for packet in sender.due(index / FPS):
            wire += 8 * (len(packet) + 3)
            got += b"".join(message.data for message in receiver.feed(packet, index / FPS) if message)
    assert wire <= 20 * 2400 and len(got) >= 19 * FPS * size
    assert b"".join(bytes([index % 256]) * size for index in range(20 * FPS)).startswith(got)


def test_a_restarted_sender_is_followed_but_a_second_one_is_not():
    first, second, receiver = messages_of(5), messages_of(5, seed=1), LinkReceiver()
    others = packets_of(second)
    assert [message for packet in packets_of(first) for message in receiver.feed(packet, 0)] == [None, *first]
    assert not any(receiver.feed(packet, 0.1) for packet in others)
    assert [message for packet in others for message in receiver.feed(packet, 1)] == [None, *second]


def test_a_stream_that_outgrows_its_offsets_goes_on_in_a_new_session(monkeypatch):
    monkeypatch.setattr(sender_module, "MAX_OFFSET", 5000)
    messages, receiver = messages_of(30), LinkReceiver()
    got = [message for at, packet in enumerate(packets_of(messages)) for message in receiver.feed(packet, at)]
    assert got.count(None) > 1 and list(filter(None, got)) == messages


def test_a_key_hides_the_data_and_refuses_every_changed_bit():
    message = Message(Topic.RECORDS, 0, b"a secret place")
    packet = packets_of([message], key=KEY, fec=0)[0]
    assert message.data not in packet and received([packet], KEY) == [message]
    for key, whole in ((KEY, packet), (None, packets_of([message], fec=0)[0])):
        receiver = LinkReceiver(key)
        for bit in range(8 * len(whole)):
            assert receiver.feed((int.from_bytes(whole, "big") ^ 1 << bit).to_bytes(len(whole), "big"), 0) == []
        assert receiver.packets.refused.total() == 8 * len(whole) and message in receiver.feed(whole, 0)


@pytest.mark.parametrize(
    ("air", "ground", "reason"), [(KEY, None, "--key"), (None, KEY, "not encrypted"), (KEY, KEY[::-1], "another key")]
)
def test_ends_with_different_keys_say_so(air, ground, reason):
    receiver = LinkReceiver(ground)
    assert not any(receiver.feed(packet, 0) for packet in packets_of(messages_of(3), key=air))
    assert reason in receiver.packets.reason


def test_replays_are_refused_even_after_another_flight():
    earlier, later, receiver = (
        packets_of(messages_of(600), key=KEY),
        packets_of(messages_of(3), key=KEY),
        LinkReceiver(KEY),
    )
    for now, packets in enumerate((earlier, later)):
        assert any([receiver.feed(packet, now) for packet in packets])  # noqa: C419
    assert not any(receiver.feed(packet, 5) for packet in earlier + later)
    assert receiver.packets.refused == {"packets are replays of earlier ones": len(earlier + later)}


def test_a_command_is_heard_once_and_only_by_the_sender_it_was_for():
    sender, receiver = LinkSender(Pacer(None), key=KEY), LinkReceiver(KEY)
    sender.send(messages_of(1)[0], 0)
    receiver.feed(sender.due(0)[0], 0.05)
    report = receiver.report(0.25, keys=5, command=b"go")
    heard = sender.hear(report, 0.3)
    assert (heard.report.keys, heard.report.command, heard.round_trip) == (5, b"go", pytest.approx(0.1))
    assert sender.hear(report, 0.4) is None
    assert LinkSender(Pacer(None), key=KEY).hear(report, 0) is None


def test_a_key_file_may_be_saved_any_way_but_not_be_short(tmp_path):
    path = tmp_path / "link.key"
    path.write_text(f" {KEY.decode().upper()}\r\n", encoding="utf-16")
    assert read_key(path) == KEY
    path.write_text("password")
    with pytest.raises(InputError, match="openssl rand"):
        read_key(path)


def follow(seconds, capacity=lambda _: 1e9, buffer_s=0.0, loss=0.0, radio=lambda _: None):
    """The rate in each second, of a sender that always has data, through a bottleneck with this much buffer."""
    rng, follower, receiver = random.Random(1), RateFollower(400_000, 25), LinkReceiver()
    sender, under_way, free_at, rates = LinkSender(Pacer(400_000)), [], 0.0, []
    for tick in range(seconds * 20):
        now = tick / 20
        sender.send(Message(Topic.RECORDS, 0, bytes(sender.capacity(follower.bitrate, 20) // 160)), now)
        for packet in sender.due(now):
            if capacity(now) and free_at - now <= buffer_s + 0.05 and rng.random() >= loss:
                free_at = max(free_at, now) + 8 * len(packet) / capacity(now)
                under_way.append((free_at, packet))
        while under_way and under_way[0][0] <= now:
            receiver.feed(under_way.pop(0)[1], now)
        if tick % 4 == 3 and capacity(now) and receiver.session:
            follower.hear(sender.hear(receiver.report(now), now))
        if radio(now) is not None:
            follower.hear_radio(radio(now), now)
        follower.update(now)
        sender.pacer.bitrate = follower.bitrate
        rates += [follower.bitrate] * (tick % 20 == 0)
    return rates


@pytest.mark.parametrize("buffer_s", [0.02, 3.0])
def test_the_rate_follows_a_bottleneck_down_and_up(buffer_s):
    rates = follow(55, lambda now: 150_000 if 5 < now < 28 else 1e6, buffer_s)
    assert 0.6 * 150_000 < sum(rates[16:28]) / 12 < 1.1 * 150_000
    assert rates[4] == rates[-1] == 400_000


def test_neither_random_loss_nor_a_blackout_lowers_the_rate():
    assert set(follow(30, lambda now: 0 if 10 < now < 12 else 1e9, loss=0.05)) == {400_000}


def test_the_rate_follows_the_radio_buffer():
    rates = follow(30, radio=lambda now: 15 if 2 < now < 6 else 100)
    assert rates[1] == rates[-1] == 400_000 and rates[6] < 220_000


@given(st.lists(st.binary(min_size=1) | st.just(b"\xc0\xdb\xdc\xdd"), max_size=8), st.binary(), st.integers(1, 40))
def test_framing_survives_noise_and_any_cut(packets, noise, step):
    stream, deframer = noise + b"".join(map(slip.framed, packets)), slip.Deframer()
    got = [packet for at in range(0, len(stream), step) for packet in deframer.feed(stream[at : at + step])]
    assert got[len(got) - len(packets) :] == packets


_offsets = st.integers(0, 3000) | st.integers(0, (1 << 39) - 1)
_data = st.builds(Data, _offsets, st.booleans(), st.binary(max_size=200)).map(Data.packed)
_repairs = st.tuples(_offsets, st.integers(0, 3000), st.binary(max_size=100)).map(
    lambda parts: parts[0].to_bytes(5, "big") + parts[1].to_bytes(2, "big") + parts[2]
)


@given(st.lists(st.tuples(st.sampled_from(Kind), _data | _repairs | st.binary(max_size=30)), max_size=60))
def test_nonsense_with_a_good_checksum_is_survived(bodies):
    wrapper, receiver, sender = Wrapper(None), LinkReceiver(), LinkSender(Pacer(None))
    for kind, body in bodies:
        receiver.feed(wrapper.wrap(kind, body), 0)
        sender.hear(wrapper.wrap(kind, body), 0)
    messages = messages_of(3)
    assert [message for packet in packets_of(messages) for message in receiver.feed(packet, 1)] == [None, *messages]


@pytest.mark.parametrize("note", [b"", b"\xff", pack_note({"a": "x" * 2_000_000}), pack_note([1])])
def test_a_bad_note_is_refused(note):
    with pytest.raises(StreamError):
        unpack_note(note)


@pytest.mark.parametrize(
    "change", [{"regions": [[1]]}, {"regions": [[None] * 4]}, {"columns": 0}, {"qps": ""}, {"qps": 7}]
)
def test_a_bad_overlay_is_refused(change):
    with pytest.raises(StreamError):
        Overlay.unpacked(pack_note({"regions": [], "columns": 1, "qps": "1E"} | change))


@pytest.mark.parametrize(("name", "key"), [("plain", None), ("sealed", KEY)])
def test_version_1_packets_still_open(name, key):
    """The second data packet was left out of each sample, so the repair code is pinned as well."""
    packets = slip.Deframer().feed((SAMPLES / "link" / f"{name}-v1.slip").read_bytes())
    logged = json.loads((SAMPLES / "daemon" / "flight-v1.jsonl").read_text().splitlines()[1])
    records, status, overlay = received(packets, key)
    assert records == Message(Topic.RECORDS, 3, bytes(range(256)) * 2)
    assert (status.topic, unpack_note(status.data)) == (Topic.STATUS, {"clock_us": 1_000_000, "status": logged})
    regions, qp_map = Overlay.unpacked(overlay.data)
    assert (regions, qp_map.tolist()) == (((1, 2, 30, 40),), [[20, 30], [30, 30]])
