// Fills the empty CUDA or MPS dispatch key of a CPU-only torch. KIND is CUDA or MPS. See simulated.py.
#include <ATen/EmptyTensor.h>
#include <ATen/CPUGeneratorImpl.h>
#include <ATen/core/Tensor.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/detail/CUDAHooksInterface.h>
#include <ATen/detail/MPSHooksInterface.h>
#include <ATen/ops/as_strided_native.h>
#include <ATen/ops/view_native.h>
#include <ATen/ops/unfold_native.h>
#include <ATen/ops/_reshape_alias_native.h>
#include <ATen/ops/set_native.h>
#include <c10/core/CPUAllocator.h>
#include <c10/core/impl/alloc_cpu.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <torch/library.h>
#include <atomic>
#include <ctime>
#include <random>
#include <set>

using namespace c10;
using at::Tensor;
using std::optional;
constexpr auto T = DeviceType::KIND;
constexpr bool APPLE = T == DeviceType::MPS;
constexpr int COUNT = APPLE ? 1 : 2;
static thread_local DeviceIndex current = 0;
static void (*tell)(const char*) = nullptr;  // is given the reason for each wait
static std::atomic<long> launches{0}, held[2], busy_nanoseconds{0}, computing_nanoseconds{0};

// Exists during each operation of the device, and so divides a thread's processor time into three parts:
// the device's, the short gaps in which the host only issues operations, and the long ones in which it computes.
struct Busy {
  static constexpr long LONG_GAP = 1'000'000;  // nanoseconds
  static inline thread_local int depth = 0;
  static inline thread_local long start = 0, end = 0;

  Busy() {
    if (depth++) return;
    start = now();
    computing_nanoseconds += long_gap(start);
  }

  ~Busy() {
    if (--depth) return;
    end = now();
    busy_nanoseconds += end - start;
  }

  static long long_gap(long until) { return until - end > LONG_GAP ? until - end : 0; }

  static long now() {
    timespec time;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
    return time.tv_sec * 1'000'000'000 + time.tv_nsec;
  }
};

// The device's own random numbers.
static at::Generator& stream() {
  static auto g = at::detail::createCPUGenerator(std::random_device()());
  return g;
}

// Which device is current.
struct Guard : impl::NoOpDeviceGuardImpl<T> {
  Device exchangeDevice(Device d) const override {
    auto old = getDevice();
    setDevice(d);
    return old;
  }

  Device getDevice() const override { return {T, current}; }

  void setDevice(Device d) const override {
    TORCH_CHECK(d.index() < COUNT, "invalid device ordinal");
    uncheckedSetDevice(d);
  }

  void uncheckedSetDevice(Device d) const noexcept override {
    if (d.index() >= 0) current = d.index();
  }

  Stream getStream(Device d) const noexcept override {
    return Stream(Stream::DEFAULT, Device(T, d.index() < 0 ? current : d.index()));
  }

  Stream getDefaultStream(Device d) const override { return getStream(d); }

  Stream exchangeStream(Stream s) const noexcept override { return s; }

  DeviceIndex deviceCount() const noexcept override { return COUNT; }

  void record(void**, const Stream&, const DeviceIndex, const EventFlag) const override {}

  void block(void*, const Stream&) const override {}

  bool queryEvent(void*) const override { return true; }

  void synchronizeDevice(const DeviceIndex) const override {}
};

// The device's memory is the host's, counted.
struct Block {
  void* data;
  long size;
  int index;
};

struct Memory : Allocator {
  DataPtr allocate(size_t n) override {
    Busy busy;
    auto* b = new Block{alloc_cpu(n), (long)n, current};
    held[current] += n;
    return {b->data, b,
            [](void* p) {
              Busy busy;
              auto* b = (Block*)p;
              held[b->index] -= b->size;
              free_cpu(b->data);
              delete b;
            },
            Device(T, current)};
  }

  void copy_data(void* to, const void* from, size_t n) const override { default_copy_data(to, from, n); }
};

static Memory& memory = *new Memory;

// Tells torch that the device exists.
template <class Base>
struct Hooks : Base {
  void init() const override {}

  bool isBuilt() const override { return true; }

  bool isAvailable() const override { return true; }

  bool hasPrimaryContext(DeviceIndex) const override { return true; }

  DeviceIndex deviceCount() const override { return COUNT; }

  Allocator* getPinnedMemoryAllocator() const override { return GetCPUAllocator(); }

  virtual bool hasCUDA() const { return !APPLE; }

  virtual bool hasMPS() const { return APPLE; }
};

static void check_type(ScalarType s) {
  TORCH_CHECK_TYPE(
      !APPLE || s != kDouble,
      "Cannot convert a MPS Tensor to float64 dtype as the MPS framework doesn't support float64.");
}

static Tensor empty(IntArrayRef size, optional<ScalarType> s, optional<Layout>, optional<Device> d,
                    optional<bool>, optional<MemoryFormat> f) {
  check_type(dtype_or_default(s));
  DeviceGuard guard(d.value_or(Device(T)));
  return at::detail::empty_generic(size, &memory, DispatchKeySet(DispatchKey::KIND), dtype_or_default(s), f);
}

static Tensor empty_strided(IntArrayRef size, IntArrayRef stride, optional<ScalarType> s, optional<Layout>,
                            optional<Device> d, optional<bool>) {
  check_type(dtype_or_default(s));
  DeviceGuard guard(d.value_or(Device(T)));
  return at::detail::empty_strided_generic(size, stride, &memory, DispatchKeySet(DispatchKey::KIND),
                                           dtype_or_default(s));
}

static Tensor host(const Tensor& t) {  // the same memory, as a CPU tensor
  if (!t.defined() || t.device().type() != T) return t;
  Storage storage(Storage::use_byte_size_t(), t.storage().nbytes(), DataPtr(t.storage().mutable_data(), kCPU),
                  GetCPUAllocator(), true);
  auto out =
      at::detail::make_tensor<TensorImpl>(std::move(storage), DispatchKeySet(DispatchKey::CPU), t.dtype());
  out.unsafeGetTensorImpl()->set_sizes_and_strides(t.sizes(), t.strides(), t.storage_offset());
  return out;
}

static void reshape(const Tensor& t, IntArrayRef size, IntArrayRef stride) {
  auto* p = t.unsafeGetTensorImpl();
  if (stride.empty())
    p->set_sizes_contiguous(size);
  else
    p->set_sizes_and_strides(size, stride);
  size_t need = at::detail::computeStorageNbytes(t.sizes(), t.strides(), t.itemsize(), t.storage_offset());
  if (t.numel() == 0 || need <= t.storage().nbytes()) return;
  DeviceGuard guard(t.device());
  auto fresh = memory.allocate(need);
  if (t.storage().nbytes()) memcpy(fresh.get(), t.storage().data(), t.storage().nbytes());
  t.storage().set_data_ptr_noswap(std::move(fresh));
  t.storage().set_nbytes(need);
}

static const Tensor& resize(const Tensor& t, IntArrayRef size, optional<MemoryFormat> f) {
  if (t.sizes() != size) reshape(t, size, {});
  if (f) t.unsafeGetTensorImpl()->empty_tensor_restride(*f);
  return t;
}

static Tensor& set_storage(Tensor& t, Storage s, int64_t offset, IntArrayRef size, IntArrayRef stride) {
  t.unsafeGetTensorImpl()->set_storage_keep_dtype(s);
  t.unsafeGetTensorImpl()->set_storage_offset(offset);
  reshape(t, size, stride);
  return t;
}

static Tensor& copy(Tensor& to, const Tensor& from, bool non_blocking) {
  Busy busy;
  launches++;
  if (from.numel() && to.is_cpu()) tell("copy to the host");
  if (from.numel() && from.is_cpu() && !non_blocking) tell("blocking copy to the device");
  host(to).copy_(host(from));
  return to;
}

// Applies f to each tensor in an argument.
template <class F>
static IValue each(const IValue& v, F f) {
  if (v.isTensor()) return v.toTensor().defined() ? IValue(f(v.toTensor())) : v;
  if (!v.isTensorList() && !v.isOptionalTensorList()) return v;
  auto list = v.toList().copy();
  for (size_t i = 0; i < list.size(); i++) list.set(i, each(list.get(i), f));
  return list;
}

// Every other operator: enforces a device's rules, notes any wait, and runs the CPU's kernel.
static void run(const OperatorHandle& op, torch::jit::Stack* stack) {
  Busy busy;
  const auto& schema = op.schema();
  const std::string name = schema.name().substr(6);
  size_t n = schema.arguments().size(), first = stack->size() - n;
  std::vector<IValue> given(stack->begin() + first, stack->end());
  const bool indexing = name == "index" || name == "_index_put_impl_";
  optional<Device> device;
  std::vector<std::pair<Tensor, Tensor>> twins;
  launches++;
  for (size_t i = 0; i < n; i++) {
    const auto& argument = schema.arguments()[i];
    TORCH_CHECK(!given[i].isGenerator(), "Expected a '", T, "' device type for generator but found 'cpu'");
    if (given[i].isDevice()) {
      device = given[i].toDevice();
      (*stack)[first + i] = Device(kCPU);
      continue;
    }
    (*stack)[first + i] = each(given[i], [&](const Tensor& t) {
      bool index = indexing && argument.name() == "indices";
      if (index && t.scalar_type() == kBool) tell("indexing by a mask");
      if (t.is_cpu()) {
        bool scalar = t.dim() == 0 && !argument.alias_info() &&
                      (op.hasTag(at::Tag::pointwise) || name == "floor_divide" || indexing ||
                       name.find("fill") != name.npos);
        if (index) tell("indexing from the host");
        TORCH_CHECK(scalar || index, "Expected all tensors to be on the same device, but ", argument.name(),
                    " of ", name, " is on cpu");
        return t;
      }
      TORCH_CHECK(!device || *device == t.device(),
                  "Expected all tensors to be on the same device, but found ", *device, " and ", t.device(),
                  " in ", name);
      device = t.device();
      for (auto& [own, twin] : twins)
        if (own.is_same(t)) return twin;
      return twins.emplace_back(t, host(t)).second;
    });
  }
  static const std::set<std::string> waiting{
      "_local_scalar_dense", "nonzero",  "masked_select",    "equal", "_unique2", "unique_dim",
      "unique_consecutive",  "bincount", "repeat_interleave"};
  static const std::set<std::string> products{"mm", "bmm", "addmm", "baddbmm", "addmv", "dot"};
  if (waiting.count(name)) tell(name.c_str());
  TORCH_CHECK(APPLE || !products.count(name) || !isIntegralType(given[0].toTensor().scalar_type(), true),
              name, "_cuda is not implemented for integers");
  if (name.rfind("_fused_adam", 0) == 0)
    for (size_t i = 1; i < 4; i++)
      for (size_t k = 0; k < given[0].toList().size(); k++) {
        Tensor p = given[0].toTensorVector()[k], q = given[i].toTensorVector()[k];
        bool same = p.is_non_overlapping_and_dense() && p.dtype() == q.dtype();
        for (int d = 0; d < p.dim(); d++) same &= p.size(d) == 1 || p.stride(d) == q.stride(d);
        TORCH_CHECK(same,
                    "params, grads, exp_avgs, and exp_avg_sqs must have same dtype, device, and layout");
      }
  auto swap = [&] {  // a random operator draws from the device's stream
    if (!op.hasTag(at::Tag::nondeterministic_seeded)) return;
    auto cpu = at::detail::getDefaultCPUGenerator();
    auto state = cpu.get_state();
    cpu.set_state(stream().get_state());
    stream().set_state(state);
  };
  swap();
  op.redispatchBoxed(DispatchKeySet(DispatchKey::CPU), stack);
  swap();
  for (auto& [own, twin] : twins)  // an out= argument may have been resized
    if (own.sizes() != twin.sizes() || own.strides() != twin.strides() || own.data_ptr() != twin.data_ptr()) {
      auto values = twin.clone();
      reshape(own, twin.sizes(), twin.strides());
      host(own).copy_(values);
    }
  for (size_t i = first; i < stack->size(); i++)
    (*stack)[i] = each((*stack)[i], [&](const Tensor& t) {
      for (auto& [own, twin] : twins)
        if (twin.is_same(t)) return own;
      auto dense = t.is_non_overlapping_and_dense() ? t : t.contiguous();
      auto out = empty_strided(dense.sizes(), dense.strides(), t.scalar_type(), {}, device, {});
      host(out).copy_(dense);
      return out;
    });
}

// Called from Python.
extern "C" {
void start(void (*callback)(const char*)) {
  tell = callback;
  impl::device_guard_impl_registry[(size_t)T].store(new Guard);
  SetAllocator(T, &memory);
  if (APPLE)
    new ((void*)&at::detail::getMPSHooks()) Hooks<at::MPSHooksInterface>;
  else
    new ((void*)&at::detail::getCUDAHooks()) Hooks<at::CUDAHooksInterface>;
  auto& m = *new torch::Library(torch::Library::IMPL, "aten", DispatchKey::KIND, __FILE__, __LINE__);
  m.impl("empty.memory_format", &empty);
  m.impl("empty_strided", &empty_strided);
  m.impl("resize_", &resize);
  m.impl("copy_", &copy);
  m.impl("as_strided", &at::native::as_strided_tensorimpl);
  m.impl("view", &at::native::view);
  m.impl("unfold", &at::native::unfold);
  m.impl("_reshape_alias", &at::native::_reshape_alias);
  m.impl("set_.source_Storage_storage_offset", &set_storage);
  m.impl("set_.source_Storage", static_cast<Tensor& (*)(Tensor&, Storage)>(&at::native::set_));
  m.impl("set_.source_Tensor", &at::native::set_tensor_);
  (new torch::Library(torch::Library::IMPL, "_", DispatchKey::KIND, __FILE__, __LINE__))
      ->fallback(torch::CppFunction::makeFromBoxedFunction<&run>());
}

void on_host(const char* name) {  // in place of a composite kernel that would look for the device's own
  static auto& m = *new torch::Library(torch::Library::IMPL, "aten", DispatchKey::KIND, __FILE__, __LINE__);
  m.impl(name, torch::CppFunction::makeFromBoxedFunction<&run>());
}

long get_launches() { return launches; }

long get_busy_nanoseconds() { return busy_nanoseconds; }

long get_computing_nanoseconds() { return computing_nanoseconds + Busy::long_gap(Busy::now()); }

long get_held(int index) { return held[index]; }

int get_device() { return current; }

void set_device(int index) { current = index; }

void seed(unsigned long value) { stream().set_current_seed(value); }

void state(void* data, int write) {
  auto now = stream().get_state();
  if (write) {
    memcpy(now.data_ptr(), data, now.numel());
    stream().set_state(now);
  } else
    memcpy(data, now.data_ptr(), now.numel());
}
}
