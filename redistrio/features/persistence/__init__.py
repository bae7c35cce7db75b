"""When the data goes to the disk and how it comes back: saves, the AOF and loading.

The file formats themselves are in `redistrio.formats`. Start reading at feature.py.

    feature.py       builds the parts, runs their tasks, and answers the core's calls
    commands.py      SAVE, BGSAVE, BGREWRITEAOF and LASTSAVE

Writing
    saver.py         when the RDB file is saved, and what a failure means
    aof_writer.py    appends the journal to the AOF before any reply leaves
    aof_manager.py   switches the AOF on and off, and rewrites it
    jobs.py          writes one snapshot: an RDB file, an AOF base, or a transfer to replicas
    children.py      runs a job in this process, or in the one background child
    thread_child.py  the child of an embedded server, which is a thread

Loading
    recovery.py      chooses the file to start from
    precedence.py    tells whether the RDB file or the AOF has the later writes
    loading.py       loads an RDB file, a slice at a time
    replay.py        runs the commands of an AOF

Shared
    data_folder.py   holds `dir` open, and notices other servers that use it
    progress.py      reports on a long load or save
"""
