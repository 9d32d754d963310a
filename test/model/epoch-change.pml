/*
 * The change of epoch, for one block of an exclusive volume with three replicas: seal, wait, decide, open.
 * It follows docs/replication.md, src/protocol/layout/verdict.ts and src/manager/epochs.ts.
 *
 *   -DQUORUM     `quorum` with majorities; otherwise `mirror`
 *   -DNO_SEAL    a fault: replicas report, but go on taking requests
 *   -DNO_WAIT    a fault: the managers decide while a silent replica may hold a lease
 *
 * There are no channels. What has been sent stays readable, and its receiver may act on it at any later time or never,
 * which covers delay, loss, repetition and partition. A host that crashes is one that takes no further step.
 * The managers' log is taken to be atomic. Joiners, voids and disks that lose synced data are left out.
 */
#define N 3
#define MIN_REPLICAS 2
#define READ_QUORUM 2
#define EPOCHS 3
#define WRITES 2

#define AT(e, r) ((e) * N + (r))
#define BIT(r) (1 << (r))
#define HAS(set, r) (((set) >> (r)) & 1)
#define SIZE(set) (HAS(set, 0) + HAS(set, 1) + HAS(set, 2))
#define MAX(a, b) ((a) > (b) -> (a) : (b))
/* The set of the replicas that have a property. */
#define THOSE(P) ((P(0)) | ((P(1)) << 1) | ((P(2)) << 2))
/* A write's content. Later writes have greater ones, so that a stale read is a smaller number. */
#define CONTENT(e, sequence) ((e) * WRITES + (sequence))

#ifdef QUORUM
#define SEALS_NEEDED(e) MAX(1, READ_QUORUM - (N - SIZE(members[e])))
#define ACKS_NEEDED(e) MIN_REPLICAS
#else
#define SEALS_NEEDED(e) 1
#define ACKS_NEEDED(e) SIZE(members[e])
#endif

/* The managers' log: the layout of each epoch, and the verdict on each that has ended. */
byte current;
byte members[EPOCHS] = 7;
bit writer[EPOCHS];
byte through[EPOCHS];
/* In a manager's memory: who has answered the seal, and with what. */
byte reported;
byte reportedHeld[N], reportedApplied[N];

/* Replicas. `held` is kept for past epochs too, since their acknowledgements may still be on their way. */
byte epoch[N];
bit sealed[N];
/* Its lease has run out, and the log says so. Any other may hold one. */
bit down[N];
byte held[EPOCHS * N];
/* What the block held when the replica's epoch began. */
byte base[N];

/* Hosts. The second has no layout until it takes over. */
#define NONE 255
byte known[2];
byte sent[EPOCHS], committed[EPOCHS];

/* Seen only by the checks. */
byte acknowledged;
hidden byte i, count, verdict, sound, living;

#ifdef NO_SEAL
#define STOPPED(r) (!HAS(members[epoch[r]], r))
#else
#define STOPPED(r) sealed[r]
#endif
#define ADMITS(r, e) (epoch[r] == (e) && !STOPPED(r))

inline adopt(r) {
  if
  :: epoch[r] < current ->
    if
    :: HAS(members[current], r) ->
      assert(sealed[r] && epoch[r] == current - 1 && held[AT(epoch[r], r)] >= through[epoch[r]]);
      base[r] = (through[epoch[r]] > 0 -> CONTENT(epoch[r], through[epoch[r]]) : base[r])
    :: else -> base[r] = 0
    fi;
    epoch[r] = current;
    sealed[r] = !HAS(members[current], r)
  :: else
  fi
}

proctype Replica(byte r) {
  do
  /* A prewrite is journalled, and then acknowledged. */
  :: d_step { !STOPPED(r) && held[AT(epoch[r], r)] < sent[epoch[r]] -> held[AT(epoch[r], r)]++ }
  /* It crashes or is cut off for long enough. In the second case it still serves the hosts that reach it. */
  :: d_step { !down[r] -> down[r] = 1 }
  /* It checks its chunks against the records before it uses a lease again. */
  :: d_step { down[r] -> adopt(r); down[r] = 0 }
  /* Seal. Lost commit messages and crashes may have left any part of the committed writes applied. */
  :: atomic {
      current < EPOCHS - 1 && HAS(members[current] & ~reported, r) ->
      adopt(r);
      sealed[r] = 1;
      reported = reported | BIT(r);
      reportedHeld[r] = held[AT(current, r)];
      do
      :: reportedApplied[r] < committed[current] && reportedApplied[r] < reportedHeld[r] -> reportedApplied[r]++
      :: break
      od
    }
  /* Open. */
  :: d_step { epoch[r] < current -> adopt(r) }
  od
}

inline forgetReports() {
  reported = 0;
  for (i : 0 .. N - 1) { reportedHeld[i] = 0; reportedApplied[i] = 0 }
}

#define IS_DOWN(r) down[r]
#define LIVING (reported & ~THOSE(IS_DOWN))
#define HOLDS_MORE(r) (reportedHeld[r] > verdict)
#define HOLDS_VERDICT(r) (reportedHeld[r] >= verdict)
#ifdef NO_WAIT
#define WAITED true
#else
#define WAITED ((members[current] & ~reported & ~THOSE(IS_DOWN)) == 0)
#endif
#define DECIDABLE (WAITED && SIZE(LIVING) >= SEALS_NEEDED(current))

inline decide(host) {
  living = LIVING;
  verdict = 0;
  for (i : 0 .. N - 1) { verdict = (HAS(living, i) -> MAX(verdict, reportedApplied[i]) : verdict) }
#ifdef QUORUM
  /* The silent members may have acknowledged anything. */
  count = MAX(1, MIN_REPLICAS - (SIZE(members[current]) - SIZE(living)));
#else
  count = SIZE(living & THOSE(HOLDS_VERDICT));
#endif
  do
  :: SIZE(living & THOSE(HOLDS_MORE)) >= count -> verdict++
  :: else -> break
  od;
  sound = living & THOSE(HOLDS_VERDICT);
  assert(sound != 0);
  through[current] = verdict;
  members[current + 1] = sound;
  writer[current + 1] = host;
  current++;
  forgetReports();
  skip
}

proctype Manager() {
  do
  :: d_step { DECIDABLE -> decide(writer[current]) }
  /* A takeover. */
  :: d_step { DECIDABLE && writer[current] == 0 -> decide(1) }
  /* It crashes, and another manager starts again from the seal. */
  :: d_step { reported != 0 -> forgetReports(); skip }
  od
}

#define E known[h]
#define WRITABLE(e) (SIZE(members[e]) >= MIN_REPLICAS)
#define HOLDS_NEXT(r) (held[AT(E, r)] > committed[E])

proctype Host(bit h) {
  do
  :: d_step { E != NONE && WRITABLE(E) && sent[0] + sent[1] + sent[2] < WRITES -> sent[E]++ }
  :: d_step {
      E != NONE && SIZE(THOSE(HOLDS_NEXT)) >= ACKS_NEEDED(E) ->
      committed[E]++;
      acknowledged = MAX(acknowledged, CONTENT(E, committed[E]))
    }
  /* It learns of a later layout, and acknowledges the writes that the verdict commits. */
  :: d_step {
      writer[current] == h && E != current ->
      if
      :: E != NONE && through[E] > 0 && WRITABLE(current) -> acknowledged = MAX(acknowledged, CONTENT(E, through[E]))
      :: else
      fi;
      E = current
    }
  od
}

/*
 * A read changes nothing that matters here, so every read that could be answered is checked in every state. An answer
 * without a lease counts if enough members could still confirm the epoch.
 */
#define HAS_ENDED(r) (epoch[r] > E || (epoch[r] == E && STOPPED(r)))
#define BELIEVED(r) (!down[r] || SIZE(members[E] & THOSE(HAS_ENDED)) < SEALS_NEEDED(E))
#define ANSWERS(r) (E != NONE && ADMITS(r, E) && held[AT(E, r)] >= committed[E] && BELIEVED(r))
#define ANSWER(r) (committed[E] > 0 -> CONTENT(E, committed[E]) : base[r])
#define IS_STALE(r) (ANSWERS(r) && ANSWER(r) < acknowledged)
#define IS_LOST(e) ((e) < current && committed[e] > through[e])

hidden byte staleRead, lostWrite;

proctype Check(bit h) {
  do
  :: d_step { IS_STALE(0) || IS_STALE(1) || IS_STALE(2) -> staleRead = 1; assert(!staleRead) }
  :: d_step { IS_LOST(0) || IS_LOST(1) -> lostWrite = 1; assert(!lostWrite) }
  od
}

init {
  atomic {
    known[1] = NONE;
    run Check(0); run Check(1);
    run Host(0); run Host(1);
    run Manager();
    run Replica(0); run Replica(1); run Replica(2)
  }
}
