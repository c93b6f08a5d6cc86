// What Node cannot ask of the system: a lock that dies with its holder, a sync through the drive's cache, space set
// aside ahead of writes, and hints about memory. A status is 0 or a negative libuv error number, and addon.ts makes the
// errors.
#include <napi.h>
#include <uv.h>

#include <cstdint>
#include <functional>
#include <utility>

#ifdef _WIN32
#include <windows.h>
#else
#include <errno.h>
#include <fcntl.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>
#endif

namespace {

#ifdef _WIN32

HANDLE HandleOf(int descriptor) { return reinterpret_cast<HANDLE>(uv_get_osfhandle(descriptor)); }

int StatusOf(BOOL succeeded) { return succeeded ? 0 : uv_translate_sys_error(GetLastError()); }

int Lock(int descriptor) {
  OVERLAPPED start = {};
  const DWORD flags = LOCKFILE_EXCLUSIVE_LOCK | LOCKFILE_FAIL_IMMEDIATELY;
  if (LockFileEx(HandleOf(descriptor), flags, 0, 1, 0, &start)) return 0;
  return GetLastError() == ERROR_LOCK_VIOLATION ? UV_EAGAIN : StatusOf(FALSE);
}

int Sync(int descriptor) { return StatusOf(FlushFileBuffers(HandleOf(descriptor))); }

int Preallocate(int descriptor, int64_t size) {
  LARGE_INTEGER length;
  if (!GetFileSizeEx(HandleOf(descriptor), &length)) return StatusOf(FALSE);
  // An allocation below the length would cut the file.
  if (size <= length.QuadPart) return 0;
  FILE_ALLOCATION_INFO allocation;
  allocation.AllocationSize.QuadPart = size;
  return StatusOf(SetFileInformationByHandle(HandleOf(descriptor), FileAllocationInfo, &allocation, sizeof allocation));
}

#else

template <typename Call>
int Uninterrupted(Call call) {
  while (call() == -1) {
    if (errno != EINTR) return -errno;
  }
  return 0;
}

int Lock(int descriptor) {
  return Uninterrupted([=] { return flock(descriptor, LOCK_EX | LOCK_NB); });
}

int Sync(int descriptor) {
#if defined(__APPLE__)
  const int status = Uninterrupted([=] { return fcntl(descriptor, F_FULLFSYNC); });
  // Only a file system that lacks the full sync gets the weaker one: a retry after a real failure could falsely
  // succeed.
  if (status != -ENOTSUP && status != -EINVAL && status != -ENOTTY) return status;
#elif defined(__linux__)
  return Uninterrupted([=] { return fdatasync(descriptor); });
#endif
  return Uninterrupted([=] { return fsync(descriptor); });
}

int Preallocate(int descriptor, int64_t size) {
  struct stat file;
  if (fstat(descriptor, &file) == -1) return -errno;
  if (size <= file.st_size) return 0;
#if defined(__linux__)
  return Uninterrupted([&] { return fallocate(descriptor, FALLOC_FL_KEEP_SIZE, file.st_size, size - file.st_size); });
#elif defined(__APPLE__)
  const int64_t missing = size - file.st_blocks * 512;
  if (missing <= 0) return 0;
  fstore_t request = {F_ALLOCATEALL, F_PEOFPOSMODE, 0, missing, 0};
  return Uninterrupted([&] { return fcntl(descriptor, F_PREALLOCATE, &request); });
#else
  return UV_ENOTSUP;
#endif
}

#endif

// No hint changes any content, so each is harmless even if its file or its memory has been reused meanwhile.
#ifdef __linux__

#ifndef MADV_POPULATE_WRITE
#define MADV_POPULATE_WRITE 23
#endif

void Uncache(int descriptor, int64_t start, int64_t end) {
  posix_fadvise(descriptor, start, end - start, POSIX_FADV_DONTNEED);
}

// In small pieces, because the system cuts a long request short.
void Precache(int descriptor, int64_t start, int64_t end) {
  const int64_t piece = 128 * 1024;
  for (int64_t at = start; at < end; at += piece) {
    if (posix_fadvise(descriptor, at, piece, POSIX_FADV_WILLNEED) != 0) return;
  }
}

// In small pieces, because no other thread can map memory during one.
void Populate(uintptr_t start, uintptr_t end) {
  const uintptr_t piece = 64 * 1024;
  for (uintptr_t at = (start + piece - 1) / piece * piece; at + piece <= end; at += piece) {
    if (madvise(reinterpret_cast<void*>(at), piece, MADV_POPULATE_WRITE) != 0) return;
  }
}

#else

void Uncache(int, int64_t, int64_t) {}

void Precache(int, int64_t, int64_t) {}

void Populate(uintptr_t, uintptr_t) {}

#endif

class HintWorker : public Napi::AsyncWorker {
 public:
  HintWorker(Napi::Env env, std::function<void()> hint)
      : Napi::AsyncWorker(env, "shardlite.hint"), hint_(std::move(hint)) {}

  void Execute() override { hint_(); }

 private:
  const std::function<void()> hint_;
};

class SyncWorker : public Napi::AsyncWorker {
 public:
  SyncWorker(int descriptor, const Napi::Function& callback)
      : Napi::AsyncWorker(callback, "shardlite.sync"), descriptor_(descriptor) {}

  void Execute() override { status_ = Sync(descriptor_); }

  void OnOK() override { Callback().Call({Napi::Number::New(Env(), status_)}); }

 private:
  const int descriptor_;
  int status_ = 0;
};

int DescriptorOf(const Napi::CallbackInfo& call) { return call[0].As<Napi::Number>().Int32Value(); }

Napi::Value LockCall(const Napi::CallbackInfo& call) { return Napi::Number::New(call.Env(), Lock(DescriptorOf(call))); }

Napi::Value SyncNowCall(const Napi::CallbackInfo& call) {
  return Napi::Number::New(call.Env(), Sync(DescriptorOf(call)));
}

// The worker deletes itself after its callback.
void SyncCall(const Napi::CallbackInfo& call) {
  (new SyncWorker(DescriptorOf(call), call[1].As<Napi::Function>()))->Queue();
}

Napi::Value PreallocateCall(const Napi::CallbackInfo& call) {
  return Napi::Number::New(call.Env(), Preallocate(DescriptorOf(call), call[1].As<Napi::Number>().Int64Value()));
}

template <void (*Hint)(int, int64_t, int64_t)>
void FileHintCall(const Napi::CallbackInfo& call) {
  const int descriptor = DescriptorOf(call);
  const int64_t start = call[1].As<Napi::Number>().Int64Value();
  const int64_t end = call[2].As<Napi::Number>().Int64Value();
  (new HintWorker(call.Env(), [=] { Hint(descriptor, start, end); }))->Queue();
}

void PopulateCall(const Napi::CallbackInfo& call) {
  const Napi::Uint8Array memory = call[0].As<Napi::Uint8Array>();
  const uintptr_t start = reinterpret_cast<uintptr_t>(memory.Data());
  const uintptr_t end = start + memory.ByteLength();
  (new HintWorker(call.Env(), [=] { Populate(start, end); }))->Queue();
}

Napi::Object Init(Napi::Env env, Napi::Object exports) {
  exports.Set("lock", Napi::Function::New(env, LockCall));
  exports.Set("sync", Napi::Function::New(env, SyncCall));
  exports.Set("syncNow", Napi::Function::New(env, SyncNowCall));
  exports.Set("preallocate", Napi::Function::New(env, PreallocateCall));
  exports.Set("uncache", Napi::Function::New(env, FileHintCall<Uncache>));
  exports.Set("precache", Napi::Function::New(env, FileHintCall<Precache>));
  exports.Set("populate", Napi::Function::New(env, PopulateCall));
  return exports;
}

}  // namespace

NODE_API_MODULE(shardlite, Init)
