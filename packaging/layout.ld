/* The kernel maps code in stretches of 64 KiB or more, so a process pays for all that lies near what it
   runs. This moves the code that many runs never need out from between the rest, by feature. */
SECTIONS {
  .text.optional : {
    *(.text.*vault* .text.*storage* .text.*2s3* .text.*argon2*)
    *(.text.*rustls* .text.*webpki* .text.*4ring* .text.*ring_core* .text.*nearby* .text.*simple_dns* .text.*relay*)
    *(.text.*similar* .text.*5merge*)
    *(.text.*version1*)
    *(.text.*3web* .text.*4page*)
    *(.text.*toml*)
    *(.text.*gimli* .text.*addr2line* .text.*backtrace* .text.*demangle*)
    *(.text.*notify* .text.*mpmc*)
    *(.text.*tasks7history* .text.*tasks5fetch* .text.*reach6search*)
    *(.text.*sync_server*)
    *(.text.*replica6change* .text.*replica7content* .text.*shortcuts* .text.*state7renames*)
    *(.text.*5slice4sort*)
  }
} INSERT AFTER .text;
