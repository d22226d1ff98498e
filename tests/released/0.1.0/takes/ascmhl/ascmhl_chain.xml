<?xml version="1.0" encoding="UTF-8"?>
<ascmhldirectory xmlns="urn:ASC:MHL:DIRECTORY:v2.0">
  <hashlist sequencenr="1">
    <path>0001_takes_2026-12-24_093820Z.mhl</path>
    <c4>c447ywWqLeFFKHeXC8X3G3dcaHT8ve4WrhkkCKD3CCj8rCm9bDun2nKwHAFSQfBUoe1V6q1TvkzdU8s2xgvWB2DJ9e</c4>
  </hashlist>
  <hashlist sequencenr="2">
    <path>0002_takes_2026-12-24_093820Z.mhl</path>
    <c4>c45yM2sk14y6xxTZg4BbgVAdtumprmfYqwQJbWZ7oCPYkersqkxC39sXSGL8nNy4DDGLRedS5R1q3i7SJ38ecYkAB5</c4>
  </hashlist>
</ascmhldirectory>
