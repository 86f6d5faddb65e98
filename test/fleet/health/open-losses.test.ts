import { emptyState } from "../../../lib/archive/log/state.ts";
import { openLosses } from "../../../lib/fleet/health/open-losses.ts";

/** Each move is of one branch, such as `a>x`. One that starts with `late` is out of order. */
function openAfter(moves: string[], rolledBack: string[] = []) {
  const snapshots = moves.map((move, nth) => {
    const [old, id] = move.replace("late ", "").split(">");
    return {
      snapshot: nth + 2,
      time: new Date(nth * 1000).toISOString(),
      changes: [{ ref: "refs/heads/main", kind: "forced", old, new: id }],
      ...(move.startsWith("late") && { outOfOrder: true }),
    };
  });
  const changes = { snapshots: snapshots.reverse(), earlier: [], state: emptyState() };
  return openLosses(changes, rolledBack).flatMap((loss) =>
    loss.changes.map((each) => `${each.old}>${each.new}`),
  );
}

test.each([
  ["a rollback that is listed twice", ["a>x", "x>a", "x>a"], []],
  ["a rollback that is listed again, late", ["a>x", "x>a", "late x>a"], []],
  ["an attack that is listed again after its rollback", ["a>x", "x>a", "late a>x"], []],
  ["an attack that is listed twice", ["a>x", "a>x"], ["a>x"]],
  ["an attack that is repeated after its rollback", ["a>x", "x>a", "a>x"], ["a>x"]],
  ["a late rollback after a second attack", ["a>x", "x>a", "a>y", "late x>a"], ["a>y"]],
  ["a rollback of only the second attack", ["a>x", "x>y", "y>x"], ["a>x"]],
])("%s", (_, moves, open) => {
  expect(openAfter(moves)).toEqual(open);
});

test("a restore to an older snapshot than the last good one is no loss", () => {
  expect(openAfter(["b>x", "x>a"])).toEqual(["x>a", "b>x"]);
  expect(openAfter(["b>x", "x>a"], ["x a"])).toEqual([]);
});
