/* Stands in for NVIDIA's unified memory, whose major number the kernel chooses. */
#include <linux/fs.h>
#include <linux/module.h>

MODULE_LICENSE("GPL");
static const struct file_operations operations;

static int __init start(void) { return min(0, __register_chrdev(0, 0, 2, "nvidia-uvm", &operations)); }
module_init(start);
