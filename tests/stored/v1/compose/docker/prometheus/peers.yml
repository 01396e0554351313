# Written by `testbed compose`.
- targets:
  - peer1:9470
  - peer2:9470
  - peer3:9470
  - server:9470
