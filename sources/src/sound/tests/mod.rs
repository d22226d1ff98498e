mod codings;
mod damage;
mod external;
mod ltc;
mod support;
