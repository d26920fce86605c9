"""The routines, in LLVM's language, that `temporaries` links into a kernel in the place of Numba's."""

_RECORD = 32  # bytes of Numba's record of an array's memory, as far as we fill it
MARK = 32  # bytes before a block. Their first word says that it is free (0), in use (1) or on the heap (2)
LARGEST_SLOT = 2**14  # bytes
_FAMILY = '"alloc-family"="rarely" nounwind willreturn inaccessiblemem_or_argmemonly'

# The record holds the count, a destructor, its argument and the address of the numbers. Ours are told from
# Numba's own by the destructor 1. They lie apart from the numbers, since LLVM gives up on memory that holds
# its own address. Arrays too large for a slot gain nothing, and are left to Numba.
EXPOSED = f"""
declare noalias nonnull align 32 i8* @rarely.acquire(i64)
  allocsize(0) allockind("alloc,uninitialized") {_FAMILY}
declare void @rarely.release(i8* allocptr nocapture) allockind("free") {_FAMILY}
declare i8* @NRT_MemInfo_alloc_aligned(i64, i32)
declare void @NRT_MemInfo_call_dtor(i8*)
declare i32 @numba_attempt_nocopy_reshape(i64, i64*, i64*, i64, i64*, i64*, i64, i32)

define i8* @rarely.NRT_MemInfo_alloc_aligned(i64 %size, i32 %alignment) alwaysinline {{
  %is_small = icmp ule i64 %size, {LARGEST_SLOT}
  br i1 %is_small, label %small, label %large
small:
  %numbers = call i8* @rarely.acquire(i64 %size)
  %block = call i8* @rarely.acquire(i64 {_RECORD})
  %words = bitcast i8* %block to i64*
  store i64 1, i64* %words
  %destructor = getelementptr inbounds i64, i64* %words, i64 1
  store i64 1, i64* %destructor
  %addresses = bitcast i8* %block to i8**
  %address = getelementptr inbounds i8*, i8** %addresses, i64 3
  store i8* %numbers, i8** %address
  ret i8* %block
large:
  %theirs = call i8* @NRT_MemInfo_alloc_aligned(i64 %size, i32 %alignment)
  ret i8* %theirs
}}

define void @rarely.NRT_incref(i8* %block) alwaysinline {{
  %is_view = icmp eq i8* %block, null
  br i1 %is_view, label %done, label %owned
owned:
  %words = bitcast i8* %block to i64*
  %count = load i64, i64* %words
  %more = add i64 %count, 1
  store i64 %more, i64* %words
  br label %done
done:
  ret void
}}

define void @rarely.NRT_decref(i8* %block) alwaysinline {{
  %is_view = icmp eq i8* %block, null
  br i1 %is_view, label %done, label %owned
owned:
  %words = bitcast i8* %block to i64*
  %count = load i64, i64* %words
  %fewer = sub i64 %count, 1
  store i64 %fewer, i64* %words
  %is_last = icmp eq i64 %fewer, 0
  br i1 %is_last, label %last, label %done
last:
  %place = getelementptr inbounds i64, i64* %words, i64 1
  %destructor = load i64, i64* %place
  %is_ours = icmp eq i64 %destructor, 1
  br i1 %is_ours, label %ours, label %theirs
ours:
  %addresses = bitcast i8* %block to i8**
  %address = getelementptr inbounds i8*, i8** %addresses, i64 3
  %numbers = load i8*, i8** %address
  call void @rarely.release(i8* %numbers)
  call void @rarely.release(i8* %block)
  br label %done
theirs:
  call void @NRT_MemInfo_call_dtor(i8* nocapture %block)
  br label %done
done:
  ret void
}}

; To flatten a number or a vector takes no work, but the call to learn that would hide its shape from LLVM.
define i32 @rarely.numba_attempt_nocopy_reshape(
  i64 %axes, i64* %shape, i64* %strides,
  i64 %new_axes, i64* %new_shape, i64* %new_strides, i64 %item, i32 %order
) alwaysinline {{
  %is_flattened = icmp eq i64 %new_axes, 1
  br i1 %is_flattened, label %flattened, label %other
flattened:
  switch i64 %axes, label %other [i64 0, label %number i64 1, label %vector]
number:
  store i64 %item, i64* %new_strides
  ret i32 1
vector:
  %stride = load i64, i64* %strides
  store i64 %stride, i64* %new_strides
  ret i32 1
other:
  %done = call i32 @numba_attempt_nocopy_reshape(
    i64 %axes, i64* %shape, i64* %strides,
    i64 %new_axes, i64* %new_shape, i64* %new_strides, i64 %item, i32 %order
  )
  ret i32 %done
}}
"""

ON_THE_STACK = f"""
declare i8* @malloc(i64)
declare void @free(i8*)

define i8* @rarely.from_heap(i64 %size) noinline {{
  %whole = add i64 %size, {2 * MARK}
  %start = call i8* @malloc(i64 %whole)
  %number = ptrtoint i8* %start to i64
  %excess = and i64 %number, {MARK - 1}
  %offset = sub i64 {MARK}, %excess
  %mark = getelementptr i8, i8* %start, i64 %offset
  %state = bitcast i8* %mark to i64*
  store i64 2, i64* %state
  %addresses = bitcast i8* %mark to i8**
  %origin = getelementptr i8*, i8** %addresses, i64 1
  store i8* %start, i8** %origin
  %block = getelementptr i8, i8* %mark, i64 {MARK}
  ret i8* %block
}}

define i8* @rarely.from_slot(i64* %slot, i64 %room, i64 %size) alwaysinline {{
  %state = load i64, i64* %slot
  %is_free = icmp eq i64 %state, 0
  %fits = icmp ule i64 %size, %room
  %serves = and i1 %is_free, %fits
  br i1 %serves, label %stack, label %heap, !prof !0
stack:
  store i64 1, i64* %slot
  %mark = bitcast i64* %slot to i8*
  %block = getelementptr i8, i8* %mark, i64 {MARK}
  ret i8* %block
heap:
  %other = call i8* @rarely.from_heap(i64 %size)
  ret i8* %other
}}

define void @rarely.give_back(i8* %block) alwaysinline {{
  %mark = getelementptr i8, i8* %block, i64 -{MARK}
  %words = bitcast i8* %mark to i64*
  %state = load i64, i64* %words
  %in_slot = icmp eq i64 %state, 1
  br i1 %in_slot, label %stack, label %heap, !prof !0
stack:
  store i64 0, i64* %words
  ret void
heap:
  %addresses = bitcast i8* %mark to i8**
  %origin = getelementptr i8*, i8** %addresses, i64 1
  %start = load i8*, i8** %origin
  call void @free(i8* %start)
  ret void
}}

!0 = !{{!"branch_weights", i32 1000, i32 1}}
"""
