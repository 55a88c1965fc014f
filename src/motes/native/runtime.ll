; What every compiled program shares: XLA's entry to it, threads, sorting and working memory.
; The offsets into XLA's structures are those of xla/ffi/api/c_api.h, version 0.3.

declare ptr @calloc(i64, i64)
declare ptr @aligned_alloc(i64, i64)
declare void @free(ptr)
declare i32 @pthread_create(ptr, ptr, ptr, ptr)
declare i32 @pthread_detach(i64)
declare i32 @sched_yield()
declare i32 @usleep(i32)
declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)
declare i64 @llvm.smin.i64(i64, i64)

; A program's digest, its entry, and how many of XLA's executables use it. Python fills the table.
%Program = type { i64, ptr, i64 }
@motes_programs = global [16384 x %Program] zeroinitializer
@motes_cores = global i64 1
@motes_state_type = global i64 0
; How many threads are running compiled programs.
@busy = internal global i64 0
@spare_frames = internal global [64 x ptr] zeroinitializer

@unknown = private constant [98 x i8] c"This native loop was compiled in another process. Use jax.export, or set MOTES_BACKEND=xla there.\00"
@no_memory = private constant [83 x i8] c"There is not enough memory for a filter. Lower `num_particles`, or the batch size.\00"

; ---- Threads ----
; A team's threads each own a range of the chunks, and take from the others' when theirs is done.
; The caller waits only for chunks that have been taken, so a helper that gets no core costs nothing.
; Fields: references, is closed, helpers so far, size, task, its data, cores held; chunks done; ranges.
; A range holds its next chunk in the lower half and its end in the upper, in a line of its own.
%Team = type { i64, i64, i64, i64, ptr, ptr, [10 x i64], i64, [15 x i64], [0 x [16 x i64]] }

; Wait a little, and the longer for having waited so many times already.
define internal void @relax(i64 %times) {
  %soon = icmp ult i64 %times, 4096
  br i1 %soon, label %spin, label %later
spin:
  ret void
later:
  %still = icmp ult i64 %times, 8192
  br i1 %still, label %yield, label %sleep
yield:
  call i32 @sched_yield()
  ret void
sleep:
  call i32 @usleep(i32 50)
  ret void
}

; Run what is left of one range, and count those chunks.
define internal i64 @drain(ptr %team, i64 %owner) {
start:
  %range = getelementptr %Team, ptr %team, i32 0, i32 9, i64 %owner
  br label %look
look:
  %count = phi i64 [0, %start], [%count, %claim], [%more, %run]
  %seen = load atomic i64, ptr %range monotonic, align 8
  %next = and i64 %seen, 4294967295
  %end = lshr i64 %seen, 32
  %any = icmp ult i64 %next, %end
  br i1 %any, label %claim, label %done
claim:
  %after = add i64 %seen, 1
  %outcome = cmpxchg ptr %range, i64 %seen, i64 %after acquire monotonic
  %won = extractvalue { i64, i1 } %outcome, 1
  br i1 %won, label %run, label %look
run:
  %task.at = getelementptr %Team, ptr %team, i32 0, i32 4
  %data.at = getelementptr %Team, ptr %team, i32 0, i32 5
  %task = load ptr, ptr %task.at
  %data = load ptr, ptr %data.at
  %chunk = trunc i64 %next to i32
  call void %task(ptr %data, i32 %chunk)
  %more = add i64 %count, 1
  br label %look
done:
  ret i64 %count
}

; Run this thread's range and then the others', and say whether there was anything to do.
define internal i1 @work(ptr %team, i64 %own, i1 %always_steals) {
start:
  %size.at = getelementptr %Team, ptr %team, i32 0, i32 3
  %size = load i64, ptr %size.at
  %first = call i64 @drain(ptr %team, i64 %own)
  %some = icmp ne i64 %first, 0
  %steals = or i1 %some, %always_steals
  br i1 %steals, label %steal, label %idle
steal:
  %distance = phi i64 [1, %start], [%further, %steal]
  %count = phi i64 [%first, %start], [%total, %steal]
  %sum = add i64 %own, %distance
  %other = urem i64 %sum, %size
  %taken = call i64 @drain(ptr %team, i64 %other)
  %total = add i64 %count, %taken
  %further = add i64 %distance, 1
  %goes_on = icmp ult i64 %further, %size
  br i1 %goes_on, label %steal, label %report
report:
  %done.at = getelementptr %Team, ptr %team, i32 0, i32 7
  atomicrmw add ptr %done.at, i64 %total release
  ret i1 true
idle:
  ret i1 false
}

define internal void @leave(ptr %team) {
  %before = atomicrmw sub ptr %team, i64 1 acq_rel
  %is_last = icmp eq i64 %before, 1
  br i1 %is_last, label %dispose, label %done
dispose:
  call void @free(ptr %team)
  ret void
done:
  ret void
}

; A helper stays until the team is closed, or until other calls need its core. A new thread has the
; floating-point mode of the one that made it, so it too treats subnormal numbers as zero.
define internal ptr @help(ptr %team) {
start:
  %closed.at = getelementptr %Team, ptr %team, i32 0, i32 1
  %joined.at = getelementptr %Team, ptr %team, i32 0, i32 2
  %earlier = atomicrmw add ptr %joined.at, i64 1 monotonic
  %own = add i64 %earlier, 1
  br label %look
look:
  %waits = phi i64 [0, %start], [%longer, %wait]
  %worked = call i1 @work(ptr %team, i64 %own, i1 false)
  %closed = load atomic i64, ptr %closed.at monotonic, align 8
  %busy = load atomic i64, ptr @busy monotonic, align 8
  %cores = load atomic i64, ptr @motes_cores monotonic, align 8
  %is_closed = icmp ne i64 %closed, 0
  %is_crowded = icmp sgt i64 %busy, %cores
  %leaves = or i1 %is_closed, %is_crowded
  br i1 %leaves, label %done, label %wait
wait:
  %since = select i1 %worked, i64 0, i64 %waits
  call void @relax(i64 %since)
  %longer = add i64 %since, 1
  br label %look
done:
  call void @give_up_core(ptr %team)
  call void @leave(ptr %team)
  ret ptr null
}

; Count one of the team's helpers as idle, unless all of them already are.
define internal void @give_up_core(ptr %team) {
  %held.at = getelementptr %Team, ptr %team, i32 0, i32 6
  %held = atomicrmw sub ptr %held.at, i64 1 monotonic
  %had = icmp sgt i64 %held, 0
  %count = zext i1 %had to i64
  atomicrmw sub ptr @busy, i64 %count monotonic
  ret void
}

; A team of this thread and the idle cores, with no more threads than `most`. Null if it is alone.
define internal ptr @open_team(i64 %most) {
start:
  %thread = alloca i64
  %busy = load atomic i64, ptr @busy monotonic, align 8
  %cores = load atomic i64, ptr @motes_cores monotonic, align 8
  %idle = sub i64 %cores, %busy
  %wanted = sub i64 %most, 1
  %helpers = call i64 @llvm.smin.i64(i64 %idle, i64 %wanted)
  %any = icmp sgt i64 %helpers, 0
  br i1 %any, label %allocate, label %alone
allocate:
  %size = add i64 %helpers, 1
  %lines = add i64 %size, 2
  %team = call ptr @calloc(i64 %lines, i64 128)
  %failed = icmp eq ptr %team, null
  br i1 %failed, label %alone, label %open
open:
  %size.at = getelementptr %Team, ptr %team, i32 0, i32 3
  %held.at = getelementptr %Team, ptr %team, i32 0, i32 6
  store i64 %size, ptr %team
  store i64 %size, ptr %size.at
  store i64 %helpers, ptr %held.at
  atomicrmw add ptr @busy, i64 %helpers monotonic
  br label %hire
hire:
  %hired = phi i64 [0, %open], [%more, %next]
  %error = call i32 @pthread_create(ptr %thread, ptr null, ptr @help, ptr %team)
  %started = icmp eq i32 %error, 0
  br i1 %started, label %detach, label %without
detach:
  %id = load i64, ptr %thread
  call i32 @pthread_detach(i64 %id)
  br label %next
without:
  call void @leave(ptr %team)
  br label %next
next:
  %more = add i64 %hired, 1
  %goes_on = icmp ult i64 %more, %helpers
  br i1 %goes_on, label %hire, label %done
done:
  ret ptr %team
alone:
  ret ptr null
}

define internal void @close_team(ptr %team) {
  %is_alone = icmp eq ptr %team, null
  br i1 %is_alone, label %done, label %close
close:
  %closed.at = getelementptr %Team, ptr %team, i32 0, i32 1
  %held.at = getelementptr %Team, ptr %team, i32 0, i32 6
  store atomic i64 1, ptr %closed.at monotonic, align 8
  %held = atomicrmw xchg ptr %held.at, i64 0 monotonic
  atomicrmw sub ptr @busy, i64 %held monotonic
  call void @leave(ptr %team)
  ret void
done:
  ret void
}

; Call `task(data, chunk)` for each of `count` chunks, which is at least 1.
define void @motes_share(ptr %team, ptr %task, ptr %data, i32 %count) {
start:
  %is_alone = icmp eq ptr %team, null
  br i1 %is_alone, label %alone, label %publish
alone:
  %chunk = phi i32 [0, %start], [%following, %alone]
  call void %task(ptr %data, i32 %chunk)
  %following = add i32 %chunk, 1
  %is_more = icmp ult i32 %following, %count
  br i1 %is_more, label %alone, label %done
publish:
  %total = zext i32 %count to i64
  %size.at = getelementptr %Team, ptr %team, i32 0, i32 3
  %task.at = getelementptr %Team, ptr %team, i32 0, i32 4
  %data.at = getelementptr %Team, ptr %team, i32 0, i32 5
  %done.at = getelementptr %Team, ptr %team, i32 0, i32 7
  %size = load i64, ptr %size.at
  store ptr %task, ptr %task.at
  store ptr %data, ptr %data.at
  store atomic i64 0, ptr %done.at monotonic, align 8
  br label %deal
deal:
  %later = phi i64 [%size, %publish], [%owner, %deal]
  %end = phi i64 [%total, %publish], [%first, %deal]
  %owner = sub i64 %later, 1
  %scaled = mul i64 %owner, %total
  %first = udiv i64 %scaled, %size
  %upper = shl i64 %end, 32
  %both = or i64 %upper, %first
  %range = getelementptr %Team, ptr %team, i32 0, i32 9, i64 %owner
  store atomic i64 %both, ptr %range release, align 8
  %is_dealt = icmp eq i64 %owner, 0
  br i1 %is_dealt, label %join, label %deal
join:
  call i1 @work(ptr %team, i64 0, i1 true)
  br label %look
look:
  %waits = phi i64 [0, %join], [%longer, %wait]
  %finished = load atomic i64, ptr %done.at acquire, align 8
  %is_over = icmp eq i64 %finished, %total
  br i1 %is_over, label %done, label %wait
wait:
  call void @relax(i64 %waits)
  %longer = add i64 %waits, 1
  br label %look
done:
  ret void
}

; ---- Sorting ----

; Leave in `order` the places of the keys, from the least: a radix sort, by one byte at a time. The
; keys are unsigned and have an even number of bytes, so the last pass ends in `order`.
define void @motes_sort(ptr %keys, ptr %order, ptr %spare, i32 %count, i32 %bytes) {
start:
  %starts = alloca [256 x i32]
  %stride = zext i32 %bytes to i64
  br label %number
number:
  %place = phi i32 [0, %start], [%next_place, %number]
  %place.at = getelementptr i32, ptr %order, i32 %place
  store i32 %place, ptr %place.at
  %next_place = add i32 %place, 1
  %has_places = icmp ult i32 %next_place, %count
  br i1 %has_places, label %number, label %pass
pass:
  %byte = phi i32 [0, %number], [%next_byte, %turn]
  %from = phi ptr [%order, %number], [%to, %turn]
  %to = phi ptr [%spare, %number], [%from, %turn]
  %digits = getelementptr i8, ptr %keys, i32 %byte
  call void @llvm.memset.p0.i64(ptr %starts, i8 0, i64 1024, i1 false)
  br label %tally
tally:
  %i = phi i32 [0, %pass], [%next_i, %tally]
  %tally.at = call ptr @bucket(ptr %starts, ptr %digits, i64 %stride, i32 %i)
  %seen = load i32, ptr %tally.at
  %one_more = add i32 %seen, 1
  store i32 %one_more, ptr %tally.at
  %next_i = add i32 %i, 1
  %has_keys = icmp ult i32 %next_i, %count
  br i1 %has_keys, label %tally, label %sum
sum:
  %digit = phi i32 [0, %tally], [%next_digit, %sum]
  %below = phi i32 [0, %tally], [%through, %sum]
  %start.at = getelementptr i32, ptr %starts, i32 %digit
  %own = load i32, ptr %start.at
  store i32 %below, ptr %start.at
  %through = add i32 %below, %own
  %next_digit = add i32 %digit, 1
  %has_digits = icmp ult i32 %next_digit, 256
  br i1 %has_digits, label %sum, label %move
move:
  %j = phi i32 [0, %sum], [%next_j, %move]
  %from.at = getelementptr i32, ptr %from, i32 %j
  %moved = load i32, ptr %from.at
  %free.at = call ptr @bucket(ptr %starts, ptr %digits, i64 %stride, i32 %moved)
  %free = load i32, ptr %free.at
  %taken = add i32 %free, 1
  store i32 %taken, ptr %free.at
  %to.at = getelementptr i32, ptr %to, i32 %free
  store i32 %moved, ptr %to.at
  %next_j = add i32 %j, 1
  %has_more = icmp ult i32 %next_j, %count
  br i1 %has_more, label %move, label %turn
turn:
  %next_byte = add i32 %byte, 1
  %has_bytes = icmp ult i32 %next_byte, %bytes
  br i1 %has_bytes, label %pass, label %done
done:
  ret void
}

; The counter for one key's digit.
define internal ptr @bucket(ptr %counters, ptr %digits, i64 %stride, i32 %place) {
  %wide = zext i32 %place to i64
  %offset = mul i64 %wide, %stride
  %digit.at = getelementptr i8, ptr %digits, i64 %offset
  %digit = load i8, ptr %digit.at
  %index = zext i8 %digit to i64
  %counter = getelementptr i32, ptr %counters, i64 %index
  ret ptr %counter
}

; ---- Working memory ----
; A frame is kept for the next call, which then finds its pages mapped. Its size stands before it.

define internal ptr @take_frame(i64 %size) {
start:
  br label %look
look:
  %place = phi i64 [0, %start], [%following, %next]
  %slot = getelementptr ptr, ptr @spare_frames, i64 %place
  %seen = load atomic ptr, ptr %slot monotonic, align 8
  %is_empty = icmp eq ptr %seen, null
  br i1 %is_empty, label %next, label %take
take:
  %old = atomicrmw xchg ptr %slot, ptr null acquire
  %is_gone = icmp eq ptr %old, null
  br i1 %is_gone, label %next, label %measure
measure:
  %room = load i64, ptr %old
  %fits = icmp uge i64 %room, %size
  br i1 %fits, label %reuse, label %replace
reuse:
  ret ptr %old
replace:
  call void @free(ptr %old)
  br label %allocate
next:
  %following = add i64 %place, 1
  %goes_on = icmp ult i64 %following, 64
  br i1 %goes_on, label %look, label %allocate
allocate:
  %padded = add i64 %size, 255
  %whole = and i64 %padded, -128
  %new = call ptr @aligned_alloc(i64 128, i64 %whole)
  %failed = icmp eq ptr %new, null
  br i1 %failed, label %done, label %label
label:
  store i64 %size, ptr %new
  br label %done
done:
  ret ptr %new
}

define internal void @return_frame(ptr %block) {
start:
  %size = load i64, ptr %block
  %is_modest = icmp ult i64 %size, 201326592
  br i1 %is_modest, label %offer, label %dispose
offer:
  %place = phi i64 [0, %start], [%following, %next]
  %slot = getelementptr ptr, ptr @spare_frames, i64 %place
  %outcome = cmpxchg ptr %slot, ptr null, ptr %block release monotonic
  %kept = extractvalue { ptr, i1 } %outcome, 1
  br i1 %kept, label %done, label %next
next:
  %following = add i64 %place, 1
  %goes_on = icmp ult i64 %following, 64
  br i1 %goes_on, label %offer, label %dispose
dispose:
  call void @free(ptr %block)
  br label %done
done:
  ret void
}

; ---- Batches ----
; The attribute of a call: the program's digest, the size of its frame, the members of the batch,
; the groups that threads take them in, the most threads for the batch and for one member, and the
; number of arrays and of nested batches. Each of those has its size, and then each array's stride.
%Plan = type { i64, i64, i64, i64, i64, i64, i64, i64, [0 x i64] }
; The plan, the program's entry, the address of each array, and whether memory ran out.
%Job = type { ptr, ptr, ptr, i64 }

; The bytes from the start of an array to this member's part of it.
define internal i64 @offset(ptr %plan, i64 %member, i64 %array) {
start:
  %arrays.at = getelementptr %Plan, ptr %plan, i32 0, i32 6
  %levels.at = getelementptr %Plan, ptr %plan, i32 0, i32 7
  %arrays = load i64, ptr %arrays.at
  %levels = load i64, ptr %levels.at
  %width = add i64 %arrays, 1
  br label %look
look:
  %level = phi i64 [0, %start], [%outer, %step]
  %rest = phi i64 [%member, %start], [%quotient, %step]
  %bytes = phi i64 [0, %start], [%sum, %step]
  %goes_on = icmp ult i64 %level, %levels
  br i1 %goes_on, label %step, label %done
step:
  %row = mul i64 %level, %width
  %size.at = getelementptr %Plan, ptr %plan, i32 0, i32 8, i64 %row
  %stride.at = getelementptr [1 x i64], ptr %size.at, i32 1, i64 %array
  %size = load i64, ptr %size.at
  %stride = load i64, ptr %stride.at
  %index = urem i64 %rest, %size
  %quotient = udiv i64 %rest, %size
  %term = mul i64 %index, %stride
  %sum = add i64 %bytes, %term
  %outer = add i64 %level, 1
  br label %look
done:
  ret i64 %bytes
}

; Run the members of one group, one after another in the same frame.
define internal void @run_group(ptr %job, i32 %group) {
start:
  %fields = load %Job, ptr %job
  %plan = extractvalue %Job %fields, 0
  %entry = extractvalue %Job %fields, 1
  %addresses = extractvalue %Job %fields, 2
  %numbers = load [7 x i64], ptr %plan
  %size = extractvalue [7 x i64] %numbers, 1
  %members = extractvalue [7 x i64] %numbers, 2
  %groups = extractvalue [7 x i64] %numbers, 3
  %threads = extractvalue [7 x i64] %numbers, 5
  %arrays = extractvalue [7 x i64] %numbers, 6
  %own = zext i32 %group to i64
  %low = mul i64 %own, %members
  %high = add i64 %low, %members
  %first = udiv i64 %low, %groups
  %end = udiv i64 %high, %groups
  %block = call ptr @take_frame(i64 %size)
  %failed = icmp eq ptr %block, null
  br i1 %failed, label %fail, label %open
fail:
  %failed.at = getelementptr %Job, ptr %job, i32 0, i32 3
  store atomic i64 1, ptr %failed.at monotonic, align 8
  ret void
open:
  %frame = getelementptr i8, ptr %block, i64 128
  %team = call ptr @open_team(i64 %threads)
  store ptr %team, ptr %frame
  br label %begin
begin:
  %member = phi i64 [%first, %open], [%following, %run]
  br label %point
point:
  %array = phi i64 [0, %begin], [%place, %point]
  %base.at = getelementptr ptr, ptr %addresses, i64 %array
  %base = load ptr, ptr %base.at
  %bytes = call i64 @offset(ptr %plan, i64 %member, i64 %array)
  %address = getelementptr i8, ptr %base, i64 %bytes
  %place = add i64 %array, 1
  %slot = getelementptr ptr, ptr %frame, i64 %place
  store ptr %address, ptr %slot
  %is_more = icmp ult i64 %place, %arrays
  br i1 %is_more, label %point, label %run
run:
  call void %entry(ptr %frame)
  %following = add i64 %member, 1
  %goes_on = icmp ult i64 %following, %end
  br i1 %goes_on, label %begin, label %done
done:
  call void @close_team(ptr %team)
  call void @return_frame(ptr %block)
  ret void
}

; ---- XLA's foreign function interface ----

%List = type { i64, ptr, i64, ptr, ptr }
%Attributes = type { i64, ptr, i64, ptr, ptr, ptr }
; Size, extension, the interface's functions, context, stage, operands, results and attributes.
%Call = type { i64, ptr, ptr, ptr, i32, %List, %List, %Attributes }

; Copy the address of each of a list's buffers, and give the place after the last.
define internal ptr @collect(ptr %list, ptr %addresses) {
start:
  %fields = load %List, ptr %list
  %count = extractvalue %List %fields, 2
  %buffers = extractvalue %List %fields, 4
  br label %look
look:
  %index = phi i64 [0, %start], [%following, %copy]
  %slot = getelementptr ptr, ptr %addresses, i64 %index
  %goes_on = icmp ult i64 %index, %count
  br i1 %goes_on, label %copy, label %done
copy:
  %buffer.at = getelementptr ptr, ptr %buffers, i64 %index
  %buffer = load ptr, ptr %buffer.at
  %data.at = getelementptr i8, ptr %buffer, i64 24
  %data = load ptr, ptr %data.at
  store ptr %data, ptr %slot
  %following = add i64 %index, 1
  br label %look
done:
  ret ptr %slot
}

; Call the function that stands at this offset in XLA's table.
define internal ptr @ask_xla(ptr %call, i64 %offset, ptr %arguments) {
  %api.at = getelementptr %Call, ptr %call, i32 0, i32 2
  %api = load ptr, ptr %api.at
  %function.at = getelementptr i8, ptr %api, i64 %offset
  %function = load ptr, ptr %function.at
  %answer = call ptr %function(ptr %arguments)
  ret ptr %answer
}

define internal ptr @error(ptr %call, ptr %message, i32 %code) {
  %arguments = alloca { i64, ptr, ptr, i32 }
  %a = insertvalue { i64, ptr, ptr, i32 } { i64 28, ptr null, ptr null, i32 0 }, ptr %message, 2
  %b = insertvalue { i64, ptr, ptr, i32 } %a, i32 %code, 3
  store { i64, ptr, ptr, i32 } %b, ptr %arguments
  %found = call ptr @ask_xla(ptr %call, i64 48, ptr %arguments)
  ret ptr %found
}

; XLA calls this as it destroys an executable.
define void @motes_release(ptr %program) {
  %users.at = getelementptr %Program, ptr %program, i32 0, i32 2
  atomicrmw sub ptr %users.at, i64 1 release
  ret void
}

; XLA calls this as it loads an executable, and will hand the program to `motes_release`.
define internal ptr @retain(ptr %call, ptr %program) {
  %arguments = alloca { i64, ptr, ptr, i32, ptr, ptr }
  %context.at = getelementptr %Call, ptr %call, i32 0, i32 3
  %context = load ptr, ptr %context.at
  %a = insertvalue { i64, ptr, ptr, i32, ptr, ptr }
    { i64 48, ptr null, ptr null, i32 0, ptr @motes_state_type, ptr null }, ptr %context, 2
  %b = insertvalue { i64, ptr, ptr, i32, ptr, ptr } %a, ptr %program, 5
  store { i64, ptr, ptr, i32, ptr, ptr } %b, ptr %arguments
  %users.at = getelementptr %Program, ptr %program, i32 0, i32 2
  atomicrmw add ptr %users.at, i64 1 monotonic
  %found = call ptr @ask_xla(ptr %call, i64 104, ptr %arguments)
  ret ptr %found
}

define internal ptr @execute(ptr %call, ptr %program, ptr %plan) {
  %job = alloca %Job
  %numbers = load [7 x i64], ptr %plan
  %groups = extractvalue [7 x i64] %numbers, 3
  %threads = extractvalue [7 x i64] %numbers, 4
  %arrays = extractvalue [7 x i64] %numbers, 6
  %addresses = alloca ptr, i64 %arrays
  %operands = getelementptr %Call, ptr %call, i32 0, i32 5
  %results = getelementptr %Call, ptr %call, i32 0, i32 6
  %rest = call ptr @collect(ptr %operands, ptr %addresses)
  call ptr @collect(ptr %results, ptr %rest)
  %entry.at = getelementptr %Program, ptr %program, i32 0, i32 1
  %entry = load ptr, ptr %entry.at
  %a = insertvalue %Job zeroinitializer, ptr %plan, 0
  %b = insertvalue %Job %a, ptr %entry, 1
  %c = insertvalue %Job %b, ptr %addresses, 2
  store %Job %c, ptr %job
  atomicrmw add ptr @busy, i64 1 monotonic
  %team = call ptr @open_team(i64 %threads)
  %count = trunc i64 %groups to i32
  call void @motes_share(ptr %team, ptr @run_group, ptr %job, i32 %count)
  call void @close_team(ptr %team)
  atomicrmw sub ptr @busy, i64 1 monotonic
  %failed.at = getelementptr %Job, ptr %job, i32 0, i32 3
  %failed = load i64, ptr %failed.at
  %is_fine = icmp eq i64 %failed, 0
  br i1 %is_fine, label %fine, label %fail
fine:
  ret ptr null
fail:
  %found = call ptr @error(ptr %call, ptr @no_memory, i32 8)
  ret ptr %found
}

define ptr @motes_handle(ptr %call) {
start:
  %extension.at = getelementptr %Call, ptr %call, i32 0, i32 1
  %extension = load ptr, ptr %extension.at
  %is_plain = icmp eq ptr %extension, null
  br i1 %is_plain, label %read, label %extended
extended:
  %kind.at = getelementptr i8, ptr %extension, i64 8
  %kind = load i32, ptr %kind.at
  %asks_version = icmp eq i32 %kind, 1
  br i1 %asks_version, label %version, label %read
version:
  %metadata.at = getelementptr i8, ptr %extension, i64 24
  %metadata = load ptr, ptr %metadata.at
  %answer.at = getelementptr i8, ptr %metadata, i64 24
  %state_type = load i64, ptr @motes_state_type
  %answer = insertvalue { i32, i32, i32, i64 } { i32 0, i32 3, i32 0, i64 0 }, i64 %state_type, 3
  store { i32, i32, i32, i64 } %answer, ptr %answer.at
  ret ptr null
read:
  %attributes.at = getelementptr %Call, ptr %call, i32 0, i32 7, i32 5
  %attributes = load ptr, ptr %attributes.at
  %attribute = load ptr, ptr %attributes
  %plan.at = getelementptr i8, ptr %attribute, i64 16
  %plan = load ptr, ptr %plan.at
  %digest = load i64, ptr %plan
  br label %look
look:
  %program = phi ptr [@motes_programs, %read], [%following, %next]
  %seen = load atomic i64, ptr %program acquire, align 8
  %is_found = icmp eq i64 %seen, %digest
  br i1 %is_found, label %found, label %next
next:
  %following = getelementptr %Program, ptr %program, i64 1
  %is_end = icmp eq i64 %seen, 0
  br i1 %is_end, label %missing, label %look
missing:
  %refusal = call ptr @error(ptr %call, ptr @unknown, i32 5)
  ret ptr %refusal
found:
  %stage.at = getelementptr %Call, ptr %call, i32 0, i32 4
  %stage = load i32, ptr %stage.at
  %is_loading = icmp eq i32 %stage, 0
  br i1 %is_loading, label %load, label %run
load:
  %loaded = call ptr @retain(ptr %call, ptr %program)
  ret ptr %loaded
run:
  %ran = call ptr @execute(ptr %call, ptr %program, ptr %plan)
  ret ptr %ran
}
